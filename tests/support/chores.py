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
