"""Simulators that behave as ManiSkill 3, MuJoCo Playground and Isaac Lab do."""

import json

import numpy as np
import pytest
from gpu_like import LIMIT, NEAR, Skill
from toys import read_labels, trained

from adapmen_ray import findings
from adapmen_ray.envs import rsl_rl_simulator
from adapmen_ray.envs.lookup import find_task

QUICK = {"envs_per_actor": 4, "store": "queries", "steps": 200, "learner.start": 999, "student.hidden": [4]}


@pytest.fixture
def found(monkeypatch):
    codes = []
    monkeypatch.setattr(findings, "warn", lambda code, _: codes.append(code))
    return codes


def play(folder, env, expert="gentle_teacher", **values):
    """Let the teacher drive one round, and return the labels, the episodes and the teacher's test scores."""
    with trained(folder, env=f"gpu_like:{env}", expert=f"gpu_like:{expert}", **QUICK | values) as training:
        return read_labels(folder), list(training.history.recent_episodes), training.evaluate("test", 8)["expert"]


@pytest.mark.parametrize(
    ("env", "kwargs", "reward"),
    [
        ("Skill-v0", {}, 1),
        ("Skill-v0", {"nested": True}, 1),
        ("SkillVector", {}, 1),
        ("SkillVector", {"auto_reset": False}, 1),
        ("SkillUnderGymnasiumsLimit-v0", {}, 1),
        ("doubled_rewards", {}, 2),
        ("SkillAsOne", {}, 1),
    ],
)
def test_maniskills_episodes_end_once_and_keep_their_last_observation(tmp_path, found, env, kwargs, reward):
    labels, episodes, scores = play(tmp_path, env, env_kwargs=kwargs)
    assert labels["episode"][:4].tolist() == [0, 1, 2, 3]
    assert {(each.success, each.total_reward) for each in episodes} == {(True, reward), (False, 0)}
    assert min(each.length for each in episodes) >= 3
    assert {each.length for each in episodes if not each.success} == {LIMIT}
    assert labels["next_observation"] == pytest.approx(labels["observation"] + 0.1 * labels["action"], abs=1e-6)
    assert (labels["terminated"] == (np.abs(labels["next_observation"][:, 0]) < NEAR)).all()
    assert 0 < scores["success"] == scores["return"] / reward < 1
    assert not [code for code in found if code.startswith("simulator")]


def test_a_simulator_that_does_not_show_that_it_stays_ended_is_found(tmp_path, found, monkeypatch):
    monkeypatch.delitem(Skill.metadata, "autoreset_mode", raising=False)
    play(tmp_path, "SkillWithNoClock")
    assert found.count("simulator-not-reset") == 1


def test_playgrounds_starts_follow_the_seed():
    simulator = find_task("gpu_like:Playground", {}).open(4)
    first, other, again = (simulator.reset(seed)[0]["state"] for seed in (1, 2, 1))
    assert (first == again).all() and len(np.unique([first, other])) == 8


def test_playground_trains_from_new_starts_on_the_actions_that_run(tmp_path):
    labels, *_ = play(tmp_path, "Playground", "teacher")
    assert len(np.unique(labels["observation"][labels["step"] == 0])) >= 4 * (50 // LIMIT)
    assert labels["action"] == pytest.approx(np.clip(-10 * labels["observation"], -1, 1))


@pytest.mark.parametrize(
    ("env", "kwargs"),
    [
        ("Isaac", {}),
        ("IsaacForRslRl", {}),
        ("IsaacForRslRl", {"finite_horizon": True}),
        ("IsaacForRslRl", {"groups_in_extras": True}),
    ],
)
def test_isaac_labs_episodes_are_whole_and_a_time_out_is_no_crash(tmp_path, env, kwargs):
    labels, episodes, scores = play(tmp_path, env, env_kwargs=kwargs)
    assert {(each.length, each.failed) for each in episodes} == {(LIMIT, False)}
    assert scores["return"] == LIMIT
    assert (labels["observation"][:, -1] == labels["observation"][:, 0] * (1 if env == "Isaac" else 2)).all()


def test_labels_are_clipped_as_the_executed_actions_are(tmp_path):
    labels, *_ = play(tmp_path, "IsaacForRslRl", "teacher", env_kwargs={"clip_actions": 0.5})
    going_on = {name: values[~labels["truncated"], 0] for name, values in labels.items() if values.ndim == 2}
    assert np.abs(going_on["action"]).max() == 0.5
    assert going_on["next_observation"] == pytest.approx(going_on["observation"] + 0.1 * going_on["action"], abs=1e-6)


def test_a_wide_clip_sets_no_bounds_and_is_reported_once_it_acts(found):
    simulator = find_task("gpu_like:IsaacForRslRl", {"clip_actions": 100}).open(2)
    assert not simulator.action_space.is_bounded()
    for size, codes in ((99, []), (101, ["simulator-clips"])):
        simulator.step(np.full((2, 1), size, np.float32))
        assert found == codes


@pytest.mark.slow
def test_a_run_from_before_the_clip_set_the_bounds_still_resumes_and_is_scored(adapmen, monkeypatch):
    words = "env=gpu_like:IsaacForRslRl env_kwargs.clip_actions=1 expert=gpu_like:gentle_teacher envs_per_actor=4"
    with monkeypatch.context() as patch:
        patch.setattr(rsl_rl_simulator, "_WIDEST_RANGE", 0)
        assert adapmen("train", *words.split(), "steps=40", "eval.points=0", "eval.episodes=0", "--out", "run")[0] == 0
    assert json.loads(adapmen("evaluate", "run", "eval.episodes=2", "--json")[1])["student"]["return"] == LIMIT
    assert adapmen("resume", "run", "steps=80")[0] == 0
