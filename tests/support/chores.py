"""A small task whose `info` names a chore and counts energy, and in which some episodes crash whatever is done."""

from typing import ClassVar

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import SyncVectorEnv

HOSTILE = "<b>mop</b> `$x`"


class Chores(gymnasium.Env):
    """Copy the observation for five steps. An episode whose seed ends in 7 crashes on its second step."""

    metadata: ClassVar[dict] = {"render_modes": ["rgb_array"]}
    observation_space, action_space = spaces.Box(-1, 1, (1,)), spaces.Box(-1, 1, (1,))

    def __init__(self, render_mode=None, ignores_seeds=False):
        self.render_mode, self._ignores_seeds = render_mode, ignores_seeds

    def reset(self, *, seed=None, options=None):
        super().reset(seed=None if self._ignores_seeds else seed)
        self._number = self.np_random.integers(10) if seed is None else seed
        self._steps, self._shown = 0, self.np_random.uniform(-0.8, 0.8, 1).astype(np.float32)
        return self._shown, {"chore": HOSTILE if self._number % 2 else "dust"}

    def step(self, action):
        reward, self._steps = 1 - abs(float(action[0] - self._shown[0])), self._steps + 1
        self._shown = self.np_random.uniform(-0.8, 0.8, 1).astype(np.float32)
        crashes = bool(self._number % 10 == 7 and self._steps == 2)
        info = {"cost": 0.5, "motor": {"energy": 2.0}, "is_success": self._steps == 5, "joints": np.zeros(3)}
        return self._shown, reward, crashes, self._steps == 5, info

    def render(self):
        return np.full((32, 32, 3), 40 * self._steps, np.uint8)


def batch(num_envs, mode):
    return SyncVectorEnv([Chores] * 4, autoreset_mode=mode)


gymnasium.register("Chores-v0", Chores)
gymnasium.register("ChoreBatch-v0", vector_entry_point=batch)


def copying(observation):
    return observation


class Rare(gymnasium.Env):
    """One episode in ten ends at once in a costly crash, whatever the policy does. Its spill is an array."""

    observation_space = action_space = spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._is_doomed, self._steps = self.np_random.random() < 0.1, 0
        self._target = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return self._target, {}

    def step(self, action):
        self._steps += 1
        reward = -1000 if self._is_doomed else 10 - abs(action[0] - self._target[0] / 2)
        info = {"spill": np.array([1.0, 2.0]) * self._is_doomed}
        return self._target, float(reward), self._is_doomed, self._steps == 10, info


def rare_batch(num_envs=4):
    return gymnasium.vector.SyncVectorEnv([Rare] * num_envs)


def halving(observation):
    return observation / 2
