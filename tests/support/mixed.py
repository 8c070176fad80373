"""One task that can have images, masks and a batched form in any combination, and an expert that counts its calls."""

import os

import counters
import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv


class Mixed(gymnasium.Env):
    """The cue names the right action. Another action is a crash at times, and a masked one is an error."""

    action_space = spaces.Discrete(3)

    def __init__(self, images=False, masks=False):
        self._images, self._masks = images, masks
        cue = spaces.Box(0, 2, (1,))
        self.observation_space = (
            spaces.Dict(camera=spaces.Box(0, 255, (20, 20, 1), np.uint8), cue=cue) if images else cue
        )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._step = 0
        return self._observe()

    def step(self, action):
        assert not self._masks or action != self._masked
        is_right, self._step = action == self._cue, self._step + 1
        has_crashed = not is_right and self.np_random.random() < 0.2
        observation, info = self._observe()
        return observation, float(is_right), has_crashed, self._step == 12, info

    def _observe(self):
        self._cue, self._masked = self.np_random.permutation(3)[:2]
        cue, info = np.float32([self._cue]), {"action_mask": np.arange(3) != self._masked} if self._masks else {}
        return {"camera": np.full((20, 20, 1), 100 * self._cue, np.uint8), "cue": cue} if self._images else cue, info


def batch(num_envs, **kwargs):
    return SyncVectorEnv([lambda: Mixed(**kwargs)] * num_envs, autoreset_mode=AutoresetMode.SAME_STEP)


class Reader:
    def act(self, observations):
        cues = _cues_in(observations)
        with counters.LOG.open("a") as log:
            log.write(f"{os.getpid()} {len(cues)}\n")
        return cues.astype(int)

    def q(self, observations, actions):
        return (actions == _cues_in(observations)).astype(float)


def _cues_in(observations):
    return (observations["cue"] if isinstance(observations, dict) else observations)[:, 0]
