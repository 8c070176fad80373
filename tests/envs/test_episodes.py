"""What is recorded of an episode, by ordinary and by native vector environments."""

import json

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from toys import trained

from adapmen_ray import AdapMenError
from adapmen_ray.envs.batch import NativeBatch
from adapmen_ray.runs.tables import score_rows


class Script(gymnasium.Env):
    """It pays the given rewards and then terminates."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(2)

    def __init__(self, rewards, info=None):
        self._rewards, self._info = rewards, info or {}

    def reset(self, *, seed=None, options=None):
        self._left = list(self._rewards)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), self._left.pop(0), not self._left, False, dict(self._info)


def scripts(num_envs, **options):
    return gymnasium.vector.SyncVectorEnv([lambda: Script(**options)] * num_envs)


gymnasium.register("Script-v0", Script, vector_entry_point=scripts)
both_kinds = pytest.mark.parametrize("copies", [1, 3])


def run(copies, rewards, info=None, **values):
    script = {"env": "Script-v0", "env_kwargs": {"rewards": rewards, "info": info}, "envs_per_actor": copies}
    return trained(None, lambda _: 0, steps=60, round_steps=60, learner={"updates": 1}, **script, **values)


@both_kinds
@pytest.mark.parametrize(
    ("last_reward", "info", "meaning", "failed"),
    [
        *((reward, None, None, True) for reward in (100, 0, -100)),
        (100, None, "crash", True),
        (-100, None, "goal", False),
        (1, None, "last-reward", False),
        (0, None, "last-reward", True),
        (-100, {"is_success": True}, "crash", False),
        (100, {"is_success": False}, "goal", True),
    ],
)
def test_an_ending_is_a_failure_unless_the_environment_or_the_user_says_otherwise(
    copies, last_reward, info, meaning, failed
):
    with run(copies, [-1] * 9 + [last_reward], info, method="thrifty-dagger", terminated_means=meaning) as training:
        state, metrics = training.state(), training.metrics
    assert metrics["crashes"] == metrics["episodes"] * failed
    assert metrics.get("unexplained_endings", 0) == metrics["episodes"] * (info is meaning is None)
    terminated = state["buffer/steps/terminated"]
    assert terminated.any()
    assert state["buffer/steps/failed"].tolist() == (terminated & failed).tolist()


@pytest.mark.slow
def test_an_ending_that_nothing_explains_is_shown_as_terminated_and_counts_against_the_student(adapmen, tmp_path):
    words = ["env=Script-v0", "env_kwargs.rewards=[-1,-1]", "expert=toys:always_left", "steps=60", "checks=off"]
    code, output, _ = adapmen("train", *words, "require.crashes=0.1", "eval.episodes=40", "--out", "run")
    for text in (output, (tmp_path / "run/report.html").read_text()):
        assert "40 terminated episodes in 40" in text and "terminated_means" in text and "in a crash" not in text
    assert (code, adapmen("evaluate", "run", "terminated_means=goal", "require.success=0.9")[0]) == (3, 0)


@both_kinds
def test_success_cost_and_flags_are_kept(copies):
    with run(copies, [1] * 4, {"is_success": True, "cost": 0.5, "off_road": True}) as training:
        assert isinstance(training._workers.actors[0].resident._envs, NativeBatch) == (copies > 1)
        assert {(each.total_reward, each.success, each.cost) for each in training.history.recent_episodes} == {
            (4, True, 2)
        }
        assert training.metrics["off_road"] == training.metrics["episodes"] == 15


@both_kinds
@pytest.mark.parametrize("length", [3, 1000])
def test_a_nan_reward_is_refused_before_its_episode_ends(copies, length):
    with pytest.raises(AdapMenError, match="reward of NaN"), run(copies, [np.nan] + [1] * length):
        pass


@pytest.mark.slow
@both_kinds
def test_a_success_that_does_not_last_is_counted_and_shown(adapmen, tmp_path, copies):
    words = ["env=goals:SwingDoor-v0", "expert=toys:always_left", f"envs_per_actor={copies}", "steps=200"]
    code, output, _ = adapmen("train", *words, "eval.episodes=3", "eval.points=1", "--out", "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert [(summary[who]["success"], summary[who]["success_once"]) for who in ("student", "expert")] == [(0, 1)] * 2
    assert code == 0 and "Success on any step" in output
    assert "Success on any step" in (tmp_path / "run/report.html").read_text()


@pytest.mark.parametrize("scores", [{"success": 0.5, "success_once": 0.5}, {"success": 0.5}])
def test_a_success_on_any_step_is_not_shown_where_it_adds_nothing(scores):
    assert score_rows([scores]) == [["Success", "50%"]]
