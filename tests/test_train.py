"""`adapmen_ray.train` takes objects as well as names."""

import json
import os
import signal
import subprocess
import sys
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.classic_control import CartPoleEnv
from toys import read_labels

from adapmen_ray import AdapMenError, train

QUICK = {"steps": 400, "learner": {"updates": 10}, "eval.episodes": 2, "eval.max_steps": 60}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def balance(observation):
    return int(observation[2] + 0.5 * observation[3] > 0)


def pole(limit=50):
    return gymnasium.make("CartPole-v1", max_episode_steps=limit)


def poles(num_envs):
    return gymnasium.make_vec("CartPole-v1", num_envs, max_episode_steps=30)


def test_names_give_the_commands_own_student(adapmen, tmp_path):
    run = train("CartPole-v1", "cartpole", **QUICK, eval={"points": 0, "clip": False})
    assert run.folder == tmp_path / "runs/cartpole-v1" and (run.folder / "report.html").exists()
    assert run.summary == json.loads((run.folder / "summary.json").read_text())
    assert run.student([0, 0, 0.2, 1]) == 1
    words = "steps=400 learner.updates=10 eval.episodes=0 eval.points=0 eval.clip=false"
    assert adapmen("train", "env=CartPole-v1", "expert=cartpole", *words.split())[0] == 0
    ours, theirs = (tmp_path / f"runs/{name}/student.safetensors" for name in ("cartpole-v1", "cartpole-v1-2"))
    assert ours.read_bytes() == theirs.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "settings", "length"),
    [
        (CartPoleEnv, {}, 60),
        (pole, {"env_kwargs": {"limit": 20}}, 20),
        (partial(pole, 25), {"envs_per_actor": 2}, 25),
        (poles, {"envs_per_actor": 4}, 30),
    ],
    ids=["class", "function", "copies", "simulator"],
)
def test_code_that_makes_an_environment_is_called(env, settings, length):
    summary = train(env, balance, **QUICK | settings | {"eval.points": 1, "eval.clip": False}).summary
    assert summary["expert"]["length"] == length and summary["labels"] > 0
    assert {each["code"] for each in summary["warnings"]} == ({"episodes-never-end"} if env is CartPoleEnv else set())


@pytest.mark.slow
@pytest.mark.parametrize("make", [pole, partial(poles, 4)], ids=["single", "simulator"])
def test_a_live_environment_is_used_itself_and_left_open(make, caplog):
    env, calls = make(), []
    step = env.step
    env.step, env.close = lambda action: calls.append("step") or step(action), lambda: calls.append("close")
    summary = train(env, balance, **QUICK).summary
    assert set(calls) == {"step"} and len(calls) * getattr(env, "num_envs", 1) > summary["env_steps"] >= 400
    assert summary["warnings"] == [] and "second environment" not in caplog.text


@pytest.mark.parametrize(
    ("env", "expert", "settings", "message"),
    [
        (pole(), balance, {"actors": 2}, "live environment takes no actors"),
        (pole(), balance, {"env_kwargs.limit": 2}, "live environment takes no"),
        (pole(), balance, {"envs_per_actor": 2}, "another copy"),
        (3, balance, {}, "neither an id nor an environment"),
        (dict, balance, {}, "gave a dict"),
        ("CartPole-v1", None, {}, "expert"),
        ("CartPole-v1", 3, {}, "expert"),
        ("CartPole-v1", balance, {"learner": {"rl": 1}}, "Did you mean 'learner.lr'"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_run(tmp_path, env, expert, settings, message):
    with pytest.raises(AdapMenError, match=message):
        train(env, expert, **settings)
    assert not list(tmp_path.glob("runs/*"))


def test_paths_are_taken_and_a_log_needs_no_expert(tmp_path):
    seen = np.random.default_rng(0).normal(0, 0.03, (50, 4))
    np.savez("log.npz", obs=seen, acts=list(map(balance, seen)))
    settings = QUICK | {"method": "bc", "data": tmp_path / "log.npz", "eval.points": 0, "eval.clip": False}
    assert train("CartPole-v1", None, tmp_path / "run", **settings).summary["labels"] == 50
    with pytest.raises(AdapMenError, match="already holds a run"):
        train("CartPole-v1", tmp_path / "run", "run")


@pytest.mark.slow
def test_ctrl_c_keeps_every_answer_for_resume(adapmen, tmp_path, caplog):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # Tune leaves a handler of its own behind.
    answers = []

    def interrupted(observation):
        answers.append(balance(observation))
        if len(answers) == 30:
            os.kill(os.getpid(), signal.SIGINT)
        return answers[-1]

    with pytest.raises(KeyboardInterrupt):
        train(pole, interrupted, query_budget=100, **QUICK | {"steps": 2000, "eval.clip": False})
    assert read_labels(tmp_path / "runs/pole")["action"].tolist() == answers and len(answers) < 100
    (tmp_path / "mine.py").write_text("import gymnasium\ndef pole(): return gymnasium.make('CartPole-v1')\n")
    assert adapmen("resume", "runs/pole", "env=mine.py:pole", "expert=cartpole")[0] == 0
    assert json.loads((tmp_path / "runs/pole/summary.json").read_text())["expert_queries"] == 100


@pytest.mark.slow
def test_ray_is_imported_and_runs_only_while_it_is_needed(tmp_path):
    (tmp_path / "beside.py").write_text("import gymnasium\ndef pole(): return gymnasium.make('CartPole-v1')\n")
    script = f"""
import gc, signal, sys, adapmen_ray, beside
settings = {QUICK} | {{"eval.clip": False, "eval.points": 0}}
signal.signal(signal.SIGTERM, sys.exit)
for actors in (0, 1):
    run = adapmen_ray.train(beside.pole, lambda observation: int(observation[2] > 0), actors=actors, **settings)
    print(run.summary["env_steps"], "ray" in sys.modules, "ray.rllib" in sys.modules)
print(sys.modules["ray"].is_initialized(), signal.getsignal(signal.SIGTERM) is sys.exit, gc.get_freeze_count())
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert printed[-3:] == ["400 False False", "400 True False", "False True 0"]
