"""A cart that is steered to a mark, with one flaw or none, and experts for it."""

import gymnasium
import numpy as np
from gymnasium import spaces

CALLS = []  # Of every cart in this process.


class Cart(gymnasium.Env):
    action_space = spaces.Box(-1, 1, (1,), np.float32)
    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, flaw=None, origin=0.0, clips=False):
        self._flaw, self._origin, self._clips = flaw, origin, clips

    def reset(self, *, seed=None, options=None):
        super().reset(seed={"own seed": 7, "no seed": None}.get(self._flaw, seed))
        CALLS.append("reset")
        self._x, self._steps = self.np_random.uniform(-1, 1, 1), 0
        return self._origin + self._x, {}

    def step(self, action):
        CALLS.append("step")
        self._x = self._x + 0.2 * (np.clip(action, -1, 1) if self._clips else action)
        if self._flaw == "unseeded noise":
            self._x += np.random.default_rng().normal(0, 0.01)
        self._steps += 1
        return self._origin + self._x, -abs(self._x.item()), False, self._steps == 10 and self._flaw != "endless", {}


class Standardised(gymnasium.ObservationWrapper):
    mean, variance = 0.0, 1.0

    def observation(self, observation):
        self.mean += 0.1 * (observation.item() - self.mean)
        self.variance += 0.1 * ((observation.item() - self.mean) ** 2 - self.variance)
        return (observation - self.mean) / self.variance**0.5


def make(flaw=None, origin=0.0, clips=False):
    env = Cart(flaw, origin, clips)
    if flaw in ("normalised", "frozen"):
        env = gymnasium.wrappers.NormalizeObservation(env)
        env.update_running_mean = flaw == "normalised"
    wrappers = {"own statistics": Standardised, "scaled rewards": gymnasium.wrappers.NormalizeReward}
    return wrappers[flaw](env) if flaw in wrappers else env


def steer(observation):
    return np.clip(unclipped(observation), -1, 1)


def unclipped(observation):
    return -3 * observation


def backwards(observation):
    return -steer(observation)


def far_away(observation):
    return steer(observation - 3e7)


_generator = np.random.default_rng(0)


def sampled(observation):
    return np.clip(steer(observation) + _generator.normal(0, 0.5), -1, 1)
