"""The baselines, the controls and the label budget, on the one loop."""

import json

import gymnasium
import numpy as np
import pyarrow.parquet as pq
import pytest
from toys import guesser, learner_of, read_labels, same_weights, trained

from adapmen_ray import load_student
from adapmen_ray.fleet.workers.rollout import RolloutWorker
from adapmen_ray.methods.lookup import BUILT_IN


def guessing(actions, **values):
    return {"expert_object": guesser(actions=actions), "env": "Guess-v0", "env_kwargs": {"actions": actions}, **values}


@pytest.mark.slow
@pytest.mark.parametrize("actions", ["discrete", "box"])
@pytest.mark.parametrize("method", BUILT_IN)
def test_every_method_learns_and_finishes_its_run_folder(tmp_path, method, actions):
    # ValueDICE learns through a critic, which takes many more updates. An untrained student scores 5 at most.
    updates, least = (200, 7) if method == "valuedice" else (60, 8)
    values = {"learner.updates": updates, "eval.episodes": 10, "envs_per_actor": 2, "baseline.actor_lr": 1e-4}
    with trained(tmp_path, **guessing(actions, method=method, steps=1200, **values)) as training:
        summary = training.finish()
    assert summary["student"]["return"] >= least
    assert len(read_labels(tmp_path)["action"]) == summary["labels"]
    decides_first = method in ("thrifty-dagger", "valuedice", "random-gate")
    assert summary["expert_queries"] == summary["takeovers" if decides_first else "env_steps"]
    assert summary["labels"] == summary["env_steps" if method in ("bc", "dagger") else "takeovers"]
    assert ("doubt" in pq.read_schema(tmp_path / "metrics.parquet").names) == method.endswith("-dagger")


@pytest.mark.slow
@pytest.mark.parametrize("method", BUILT_IN)
def test_a_label_budget_is_kept_and_spread_over_the_run(tmp_path, method):
    # A first p rests on an untrained student's scores, so two rounds must fit in the budget.
    values = {"steps": 3000, "round_steps": 100, "label_budget": 300, "learner.updates": 2, "student.hidden": [64, 64]}
    values["threshold.horizon"] = 20  # The rule then wants more takeovers than the budget allows.
    with trained(tmp_path, **guessing("box", method=method, **values)):
        pass
    labels = pq.read_table(tmp_path / "metrics.parquet")["labels"].to_pylist()
    assert labels[14] < labels[-1] == len(read_labels(tmp_path)["action"])
    assert 200 < labels[-1] <= 300


@pytest.mark.parametrize("method", ["dagger", "thrifty-dagger", "valuedice"])
def test_a_seed_gives_one_student(method):
    values = {"method": method, "steps": 400, "learner.updates": 5, "envs_per_actor": 4}
    with trained(**values) as first, trained(**values) as second:
        assert same_weights(first.state(), second.state())


@pytest.mark.parametrize("method", ["adapmen", "dagger", "ensemble-dagger", "thrifty-dagger", "valuedice"])
def test_every_network_is_in_the_state(method):
    """A learner with other weights, once restored, must learn the next round exactly as the first does."""
    with trained(method=method, steps=400, **{"learner.updates": 5}) as training:
        first = training._learner.actor.resident._learner
        batch = training._workers.ask(RolloutWorker.sample, training._schedule.snapshot, 200).batch.open()
    second = learner_of(training.architecture, **training.settings.model_dump())
    for network in second.trainer.networks.values():
        network.set_weights({name: values + 1 for name, values in network.weights().items()})
    second.restore(first.state())
    np.testing.assert_equal(first.learn([batch]), second.learn([batch]))
    assert same_weights(first.snapshot().extras, second.snapshot().extras)
    for name, network in first.trainer.networks.items():
        assert same_weights(network.weights(), second.trainer.networks[name].weights())


def test_daggers_beta_falls_along_its_ramp(tmp_path):
    with trained(tmp_path, method="dagger", steps=2400, round_steps=400, baseline={"ramp": 2 / 3}):
        pass
    labels = read_labels(tmp_path)
    shares = [labels["takeover"][labels["version"] == version].mean() for version in range(6)]
    assert shares == pytest.approx([1, 0.75, 0.5, 0.25, 0, 0], abs=0.06)


def test_bc_learns_from_a_recording_with_no_expert(adapmen, tmp_path):
    adapmen("expert", "record", "env=toys:Guess-v0", "expert=toys:first_sign", "episodes=30")
    words = ["train", "env=toys:Guess-v0", "data=episodes.parquet", "steps=1000", "eval.points=0"]
    assert "Set method=bc" in adapmen(*words)[2]
    assert "recording was made for" in adapmen(*words, "method=bc", "env=CartPole-v1")[2]
    assert "has 300 steps" in adapmen(*words, "method=bc", "label_budget=100")[2]
    assert adapmen(*words, "method=bc", "--out", "run")[0] == 0
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert [summary[key] for key in ("labels", "env_steps", "expert_queries")] == [300, 0, 0]
    assert summary["student"]["return"] > 9
    assert load_student(tmp_path / "run").action_space == gymnasium.make("Guess-v0").action_space
    errors = adapmen("evaluate", "run")[2]
    assert "plays alone" in errors and "Warning" not in errors
