"""Simulators that exist only as a batch, or only once."""

import json

import hidden
import numpy as np
import pytest
from toys import read_labels, trained

SMALL = {"keys": ["seen"], "memory": "gru", "memory_size": 16, "hidden": [16]}
VALUES = {"expert": "hidden:teacher", "student": SMALL, "learner": {"sequence": 8, "batch_size": 32, "lr": 1e-2}}
QUICK = ["expert=hidden:teacher", "steps=200", "learner.updates=2", "eval.episodes=3"]


@pytest.fixture(autouse=True)
def no_simulator_yet():
    hidden.CueInTorch.made.clear()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "kwargs"),
    [
        ("hidden:CueBatch-v0", {}),
        ("hidden:CueBatchAsOne-v0", {}),
        (f"{hidden.__file__}:CueInTorch", {}),
        ("hidden:rsl_rl_cue", {}),
        *(("hidden:gymnasium_cue", {"mode": mode}) for mode in ("NEXT_STEP", "SAME_STEP", "DISABLED")),
    ],
)
def test_a_batched_simulator_trains_validates_and_tests_a_memory(tmp_path, env, kwargs):
    values = {"env": env, "env_kwargs": kwargs, "envs_per_actor": 6, "store": "queries", "steps": 800}
    with trained(tmp_path, **VALUES, **values, eval={"points": 2, "episodes": 9, "clip": True}) as training:
        summary = training.finish()
    for who in ("student", "expert"):
        scores = summary[who]
        assert (scores["episodes"], scores["success"], scores["length"]) == (9, 1, 4)
        assert scores["return"] == pytest.approx(4 if kwargs else 1)
    assert (summary["expert_test_queries"], len(training.validation.points)) == (36, 2)
    labels = read_labels(tmp_path)
    shown, truth, next_truth = (
        labels["observation"][:, 0],
        labels["observation"][:, 2],
        labels["next_observation"][:, 2],
    )
    assert (shown == truth * (labels["step"] == 0)).all()
    assert (truth == next_truth).all()
    assert (labels["action"][:, 0] == (truth > 0)).all()
    assert len(set(zip(labels["episode"], labels["step"], strict=True))) == summary["env_steps"]


def test_a_mode_that_another_environment_left_in_the_base_class_is_not_taken(monkeypatch):
    monkeypatch.setitem(hidden.VectorEnv.metadata, "autoreset_mode", hidden.AutoresetMode.NEXT_STEP)
    with trained(env="hidden:CueInTorch", expert="hidden:teacher", steps=200) as training:
        assert {episode.length for episode in training.history.recent_episodes} == {3, 4, 5}


@pytest.mark.slow
def test_each_actor_makes_its_own(cluster):
    with trained(**VALUES, env="hidden:CueInTorch", actors=2, steps=1000) as training:
        assert training.evaluate("test", 8)["student"]["success"] == 1
    assert not hidden.CueInTorch.made


def test_evaluate_makes_it_once_and_cuts_long_episodes(adapmen):
    assert adapmen("train", "env=hidden:CueInTorch", *QUICK, "--out", "run")[0] == 0
    hidden.CueInTorch.made.clear()
    assert json.loads(adapmen("evaluate", "run", "eval.max_steps=4", "--json")[1])["expert"]["length"] == 11 / 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("expert record env=hidden:CueInTorch expert=hidden:teacher --out a.parquet", "exists only as a batch"),
        ("train env=builtins:dict expert=hidden:teacher", "Return a Gymnasium environment"),
        ("train env=nowhere.py:make expert=hidden:teacher", "there is no file"),
    ],
)
def test_what_cannot_work_is_refused(adapmen, words, message):
    code, _, errors = adapmen(*words.split())
    assert (code, message in errors) == (1, True), errors


@pytest.mark.slow
@pytest.mark.parametrize("points", [0, 2])
def test_one_instance_is_enough(adapmen, points):
    code, _, errors = adapmen("train", "env=hidden:OneAtATime", *QUICK, f"eval.points={points}", "--out", "run")
    assert (code, errors.count("no second environment")) == (0, points // 2)
    assert adapmen("evaluate", "run")[0] == 0


def test_validation_leaves_the_training_episode_alone(tmp_path):
    for points in (0, 3):
        with trained(tmp_path / str(points), eval={"points": points, "point_episodes": 1}, store="queries"):
            pass
    assert np.array_equal(*(read_labels(tmp_path / name)["observation"] for name in "03"))
