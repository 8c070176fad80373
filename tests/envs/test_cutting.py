"""Training episodes that have nothing more to teach are cut, and no others."""

import json

import numpy as np
import pytest
from adapmen_ray.core.deadline import Deadline
from adapmen_ray.envs.cutting import Cutter
from toys import read_labels, trained

from adapmen_ray.core.messages import CutLimits, Episode

REACH = {"env": "goals:Reach-v0", "expert": "goals:smoothly", "query_budget": 200, "steps": 1200}
APPROACH = [(-5, 0), (-4, 0), (-3, 0), (-2, 0), (-1, 0)]  # Each step is a reward and a success.


def step_of_cut(steps, limits=None, episode=0, moves=True):
    cutter = Cutter(1)
    cutter.limits = limits or CutLimits()
    for count, (reward, success) in enumerate(steps, 1):
        before, after = {"": np.zeros((1, 1))}, {"": np.full((1, 1), float(moves or not success))}
        cutter.add(before, after, np.array([reward]), np.array([success], float), np.array([count]))
        if cutter.are_over(np.array([count]), np.array([episode])):
            return count
    return None


STALL = CutLimits(patience=10, cuts_stalls=True)


@pytest.mark.parametrize(
    ("steps", "options", "wanted"),
    [
        pytest.param(APPROACH + [(1, 1)] * 30, {}, 11, id="a success with nothing more to gain"),
        pytest.param(APPROACH + [(1, 1)] * 30, {"episode": 19}, None, id="one episode in twenty"),
        pytest.param(APPROACH + [(1, 1)] * 30, {"limits": CutLimits(must_hold=True)}, None, id="after a late crash"),
        pytest.param(APPROACH + [(1, 1), (0.99, 1)] * 15, {}, None, id="a set point"),
        pytest.param([(1, 1)] * 30, {"moves": False}, None, id="a success from the start"),
        pytest.param([(0, 0)] * 5 + [(1, 1)] * 30, {}, None, id="a sparse reward while balancing"),
        pytest.param([(0, 0)] * 5 + [(1, 1)] * 30, {"moves": False}, 11, id="a sparse reward at rest"),
        pytest.param(APPROACH * 9, {"limits": CutLimits(deadline=20)}, 21, id="overdue"),
        pytest.param(APPROACH + [(-1, 0)] * 30, {"limits": STALL}, 15, id="a stall"),
        pytest.param(APPROACH + [(-1, 0)] * 30, {"limits": STALL, "episode": 9}, None, id="one stall in ten"),
        pytest.param(APPROACH + [(-1, 0)] * 30, {"limits": CutLimits(patience=10)}, None, id="the first stall"),
        pytest.param([(0, 0)] * 30, {"limits": STALL}, None, id="a sparse reward shows no stall"),
        pytest.param([(-step % 5, None) for step in range(40)], {"limits": STALL}, None, id="no success is reported"),
    ],
)
def test_when_an_episode_is_cut(steps, options, wanted):
    assert step_of_cut(steps, **options) == wanted


def test_the_deadline_follows_completions_and_a_crash_after_a_success_ends_all_cutting():
    deadline = Deadline()
    assert (deadline.limits().deadline, deadline.limits().cuts_stalls) == (np.inf, False)
    deadline.observe([Episode(0, 40, True, success_once=True, completed_at=40)] * 10)
    assert deadline.limits() == pytest.approx(CutLimits(56, 24, must_hold=False, cuts_stalls=True))
    deadline.observe([Episode(0, 90, False, failed=True, success_once=True)])
    (restored := Deadline()).restore(deadline.state())
    assert restored.limits() == pytest.approx(CutLimits(56, np.inf, must_hold=True, cuts_stalls=True))


@pytest.mark.slow
def test_a_run_says_that_it_cuts_and_tests_on_whole_episodes(adapmen, tmp_path):
    words = [f"{key}={value}" for key, value in REACH.items()]
    code, output, errors = adapmen("train", *words, "learner.updates=20", "eval.points=0", "--out", "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (code, errors.count("cut_episodes=false"), "cut short" in output) == (0, 1, True)
    assert summary["training_episodes"] > summary["cut_episodes"] > 2 * 1200 / 60
    assert (summary["student"]["length"], summary["student"]["success"], summary["expert_queries"]) == (60, 1, 200)


@pytest.mark.parametrize(
    "values",
    [
        {"cut_episodes": False},
        {"query_budget": None},
        {"env_kwargs": {"set_point": True}},
        {"env": "Pendulum-v1", "expert": "toys:Damper"},
        {"env": "CartPole-v1", "expert": "cartpole"},
        pytest.param({"env": "AdapMen/SlungLoad-v0", "expert": "slung-load-plans", "query_budget": 10}, id="planner"),
    ],
    ids=str,
)
def test_nothing_is_cut_where_staying_is_the_task_or_the_user_forbids_it(values):
    with trained(**REACH | values) as training:
        assert training.metrics["episodes"] > 0 and not training.metrics.get("cut_episodes")


def test_where_one_copy_cannot_be_reset_the_queries_go_to_the_start_of_each_episode(tmp_path):
    shares = {}
    for cuts in (False, True):
        with trained(tmp_path / str(cuts), **REACH | {"steps": 4000}, envs_per_actor=7, cut_episodes=cuts):
            steps = read_labels(tmp_path / str(cuts))["step"]
        shares[cuts] = np.mean(steps < 20)
        assert len(steps) == 200
    assert shares[True] > shares[False] + 0.1


def test_the_expert_drives_every_step_of_a_demonstration():
    with trained(**REACH | {"query_budget": 400, "method": "bc"}) as training:
        summary = training.finish()
    assert summary["env_steps"] == summary["takeovers"] == 400 and summary["cut_episodes"] > 20
