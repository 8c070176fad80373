"""The expert knows where the target is. The student has a camera and its own position. From this folder:

adapmen train env=privileged_camera:Fetch-v0 expert=privileged_camera:expert student.keys=[camera,hand] steps=3000
"""

import gymnasium
import numpy as np
from gymnasium import spaces

SIDE, SPOT = 36, 6


class Fetch(gymnasium.Env):
    """Move a hand to a target. The camera shows the target alone."""

    observation_space = spaces.Dict(
        camera=spaces.Box(0, 255, (SIDE, SIDE, 1), np.uint8),
        hand=spaces.Box(-1, 1, (2,)),
        target=spaces.Box(-1, 1, (2,)),
    )
    action_space = spaces.Box(-1, 1, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._hand, self._target = self.np_random.uniform(-1, 1, (2, 2)).astype(np.float32)
        return self._observe(), {}

    def step(self, action):
        self._hand = np.clip(self._hand + 0.25 * action, -1, 1)
        return self._observe(), -float(np.linalg.norm(self._hand - self._target)), False, False, {}

    def _observe(self):
        camera = np.zeros((SIDE, SIDE, 1), np.uint8)
        row, column = np.round((self._target + 1) / 2 * (SIDE - SPOT)).astype(int)
        camera[row : row + SPOT, column : column + SPOT] = 255
        return {"camera": camera, "hand": self._hand, "target": self._target}


def expert(observation):
    return np.clip(2 * (observation["target"] - observation["hand"]), -1, 1)


gymnasium.register("Fetch-v0", Fetch, max_episode_steps=15)
