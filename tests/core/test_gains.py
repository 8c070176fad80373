"""A plan's gains are used only while the planner's own answers bear them out."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from toys import trained

from adapmen_ray import Plan

A, B, K = np.array([[1, 0.2], [0, 1]]), np.array([0.04, 0.2]), np.array([[0.5, 0.9]])


class Slider(gymnasium.Env):
    observation_space, action_space = spaces.Box(-np.inf, np.inf, (2,)), spaces.Box(-8, 8, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._state = self.np_random.uniform(-1, 1, 2)
        return np.float32(self._state), {}

    def step(self, action):
        self._state = A @ self._state + B * action[0]
        return np.float32(self._state), -float(abs(self._state[0])), False, False, {}


gymnasium.register("Slider-v0", Slider, max_episode_steps=20)


def planner_with(gains_of_call):
    calls = []

    def plan(observation):
        states = [np.float64(observation)]
        for _ in range(30):
            states.append(A @ states[-1] - B * (K @ states[-1]))
        calls.append(1)
        return Plan(-np.array(states[:-1]) @ K.T, np.array(states), gains_of_call(len(calls)))

    return plan


@pytest.mark.parametrize(
    ("gains_of_call", "is_wrong"),
    [
        pytest.param(lambda _: -K, False, id="right"),
        pytest.param(lambda _: K, True, id="the wrong sign"),
        pytest.param(lambda _: -5 * K, True, id="too large"),
        pytest.param(lambda _: 0 * K, True, id="zero"),
        pytest.param(lambda _: K * [1, -1], True, id="one column"),
    ],
)
def test_the_student_trains_on_no_label_from_gains_that_are_contradicted(tmp_path, gains_of_call, is_wrong):
    values = {"env": "Slider-v0", "query_budget": 20, "steps": 600, "learner.updates": 100}
    with trained(tmp_path, planner_with(gains_of_call), **values) as training:
        state, codes = training.state(), training.findings.codes
    assert ("plan-gains" in codes) == is_wrong
    assert (len(state["derived"]) > 1000) != is_wrong
    misses = np.abs(8 * state["buffer/labels/targets"] + state["buffer/labels/inputs"] @ K.T)
    assert misses[state["derived"]].max() < 1e-4
