"""expert train, record, fit-q and check."""

import json

import gymnasium
import numpy as np
import pyarrow.parquet as pq
import pytest
from gymnasium import spaces
from toys import Spaces, actions_and_gaps, guesser, load_expert, samples_of

from adapmen_ray.experts.shipped.cartpole import CartPoleExpert
from adapmen_ray.runs.files import read_arrays

QUICK = ["steps=400", "eval.points=0", "eval.episodes=1", "eval.clip=false"]
GUESS = ["env=toys:Guess-v0", "expert=toys:first_sign"]


def gate_of(adapmen, tmp_path, *words):
    code, _, errors = adapmen("train", *words, *QUICK, "--out", "run")
    assert code == 0, errors
    return json.loads((tmp_path / "run/summary.json").read_text())["gate"]


@pytest.mark.slow
@pytest.mark.parametrize(("env", "steps"), [("CartPole-v1", 1280), ("Pendulum-v1", 560)])
def test_a_trained_expert_resumes_and_teaches_as_it_is(adapmen, tmp_path, env, steps):
    command = ["expert", "train", f"env={env}", "validations=2", "validation_episodes=1", "--out", "mine"]
    assert adapmen(*command, f"steps={steps}")[0] == 0
    first, first_header = read_arrays(tmp_path / "mine/training.safetensors", "adapmen-expert-training", 1)
    assert f"Going on from step {steps:,}" in adapmen(*command, f"steps={steps + 128}")[1]
    second, header = read_arrays(tmp_path / "mine/training.safetensors", "adapmen-expert-training", 1)
    assert second["counters"][0] == steps + 128
    assert np.array_equal(second["replay/observations"][:steps], first["replay/observations"])
    assert header["status"]["best_return"] == max(first_header["status"]["best_return"], header["status"]["return"])
    assert "was started with seed=0" in adapmen(*command, "seed=1")[2]
    assert gate_of(adapmen, tmp_path, f"env={env}", "expert=mine") == "q"


def test_a_recording_holds_whole_episodes_and_is_not_overwritten_by_another(adapmen, tmp_path):
    assert adapmen("expert", "record", "cartpole", "episodes=2")[0] == 0
    rows = pq.read_table(tmp_path / "episodes.parquet").to_pydict()
    assert rows["step"] == 2 * list(range(500))
    assert rows["action"] == CartPoleExpert().act(np.float32(rows["observation"])).tolist()
    assert rows["next_observation"][:499] == rows["observation"][1:500]
    assert "already exists" in adapmen("expert", "record", "cartpole")[2]


@pytest.mark.slow
def test_perturbed_rollouts_find_what_a_mistake_costs(adapmen, tmp_path):
    # A wrong guess loses exactly 1, and changes nothing after it.
    assert adapmen("expert", "fit-q", *GUESS, "steps=6000", "updates=1000", "discount=0.5")[0] == 0
    env = gymnasium.make("Guess-v0")
    checked = load_expert(guesser(), env, expert_q=str(tmp_path / "q.safetensors"))
    observations = samples_of(env.observation_space)
    gaps = actions_and_gaps(checked, observations, np.zeros(len(observations), int))[1]
    assert np.median(gaps) == pytest.approx(1, abs=0.15)
    assert gate_of(adapmen, tmp_path, *GUESS, "expert_q=q.safetensors") == "q"
    assert "no policy" in adapmen("train", GUESS[0], "expert=q.safetensors")[2]


@pytest.mark.slow
@pytest.mark.parametrize("actions", ["discrete", "box"])
def test_cql_prefers_the_recorded_actions_with_no_expert_present(adapmen, tmp_path, actions):
    (tmp_path / "mine.py").write_text(f"from toys import guesser\nact = guesser(actions={actions!r})")
    adapmen("expert", "record", GUESS[0], f"env_kwargs.actions={actions}", "expert=mine.py:act", "episodes=30")
    (tmp_path / "mine.py").unlink()
    assert adapmen("expert", "fit-q", "data=episodes.parquet", "updates=400")[0] == 0
    env = gymnasium.make("Guess-v0", actions=actions)
    checked = load_expert(guesser(actions=actions), env, expert_q=str(tmp_path / "q.safetensors"))
    observations = samples_of(env.observation_space)
    assert (actions_and_gaps(checked, observations, checked.act(-observations))[1] > 0).mean() > 0.85


def test_a_damaged_recording_is_refused_by_name(adapmen, tmp_path):
    (tmp_path / "cut.parquet").write_bytes(b"PAR1")
    assert "Cannot read" in adapmen("expert", "fit-q", "data=cut.parquet")[2]
    assert "nothing to fit on" in adapmen("expert", "fit-q")[2]
    assert not (tmp_path / "q.safetensors").exists()


@pytest.mark.slow
def test_a_student_with_a_fitted_q_is_a_whole_expert(adapmen, cartpole_run, tmp_path):
    fit = ["expert", "fit-q", "env=CartPole-v1", "steps=500", "updates=100", "--with-policy"]
    assert "needs an expert with a policy network" in adapmen(*fit, "expert=cartpole")[2]
    assert adapmen(*fit, f"expert={cartpole_run}")[0] == 0
    env = Spaces(spaces.Box(-0.2, 0.2, (4,)), spaces.Discrete(2))
    whole, student = load_expert(tmp_path / "q.safetensors", env), load_expert(cartpole_run, env)
    observations = samples_of(env.observation_space)
    assert whole.has_q
    assert whole.act(observations).tolist() == student.act(observations).tolist()


@pytest.mark.slow
def test_check_tells_a_fit_q_from_an_unfit_one(adapmen, tmp_path):
    (tmp_path / "turned.py").write_text(
        "from adapmen_ray.experts.shipped.cartpole import CartPoleExpert\n"
        "class Turned(CartPoleExpert):\n"
        "    def q(self, observations, actions):\n"
        "        return -super().q(observations, actions)\n"
    )
    check = ["expert", "check", "cartpole", "eval.episodes=1", "--json"]
    _, output, errors = adapmen(*check)
    assert (json.loads(output)["q_fit"], "Warning" in errors) == (True, False)
    _, output, errors = adapmen(*check, "expert_q=turned.py:Turned")
    assert (json.loads(output)["q_fit"], "Warning" in errors) == (False, True)
    assert "has no Q" in adapmen("expert", "check", *GUESS)[2]
