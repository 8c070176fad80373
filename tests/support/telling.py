"""Tasks whose experts need more than the observation: its `info`, or the environment itself."""

import gymnasium
import numpy as np
import torch
from gymnasium import spaces


class Telling(gymnasium.Env):
    """The right action is the observation, which `info` also tells. One dict and one array serve for every step."""

    observation_space = action_space = spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._steps_left, self._info = int(self.np_random.integers(8, 20)), {"task": {"goal": np.zeros(1, np.float32)}}
        return self._show(), self._info

    def _show(self):
        self._info["task"]["goal"][:] = self.np_random.uniform(-1, 1)
        return self._info["task"]["goal"].copy()

    def step(self, action):
        reward, self._steps_left = -float(abs(action[0] - self._info["task"]["goal"][0])), self._steps_left - 1
        return self._show(), reward, self._steps_left == 0, False, self._info


def together(num_envs=3, mode="NextStep"):
    return gymnasium.vector.SyncVectorEnv([Telling] * num_envs, autoreset_mode=mode)


def function(observation, info):
    return info["task"]["goal"]


class Batched:
    def act(self, observations, info):
        return [each["task"]["goal"] for each in info]


class WithQ(Batched):
    def q(self, observations, actions, info):
        return -np.abs(actions - self.act(observations, info))[:, 0]


class Predicting:
    def predict(self, observation, info=None):
        return function(observation, info), None


class WithState(Predicting):
    restartable = True

    def reset(self):
        self.calls = 0


class Module(torch.nn.Module):
    def forward(self, observations, info):
        return torch.tensor(np.array(Batched().act(observations, info)))


class Walk(gymnasium.Env):
    """Walk to the origin. With `counts` it keeps its own time, which a planner does not put back."""

    observation_space, action_space = spaces.Box(-9, 9, (1,)), spaces.Discrete(2)

    def __init__(self, counts=False):
        self._counts = counts

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self._steps = self.np_random.uniform(-1, 1, 1).astype(np.float32), 0
        return self.place, {}

    def step(self, action):
        self.place, self._steps = self.place + np.float32(0.2 * action - 0.1), self._steps + 1
        return self.place, -float(abs(self.place[0])), False, self._counts and self._steps >= 12, {}


gymnasium.register("Walk-v0", Walk, max_episode_steps=12)


class Trying:
    """It tries each action in the environment, through its wrappers, and puts the place back."""

    def start_episode(self, index, env):
        self._env = env

    def _reward_of(self, action):
        place, reward = self._env.unwrapped.place, self._env.step(action)[1]
        self._env.unwrapped.place = place
        return reward

    def act(self, observations, copies):
        return [int(np.argmax([self._reward_of(action) for action in range(2)]))]
