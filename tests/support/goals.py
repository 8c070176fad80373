"""Small tasks that are over long before their episodes are, and an expert that works in phases."""

import gymnasium
import numpy as np
from gymnasium import spaces


class Reach(gymnasium.Env):
    """Move a hand to an object. As in Meta-World the reward is shaped, and is constant during a success.

    With `set_point` it goes on telling how well the hand stays.
    """

    observation_space, action_space = spaces.Box(-2, 2, (2,)), spaces.Box(-1, 1, (1,))

    def __init__(self, set_point=False):
        self._set_point = set_point

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        place = self.np_random.uniform(-1, 1)
        self._state, self._steps = np.float32([place + self.np_random.choice([-0.8, 0.8]), place]), 0
        return self._state.copy(), {}

    def step(self, action):
        self._state[0] = np.clip(self._state[0] + 0.1 * action[0] + self.np_random.normal(0, 0.001), -2, 2)
        self._steps += 1
        distance = float(abs(self._state[0] - self._state[1]))
        reward = 1 if distance < 0.2 and not self._set_point else -distance
        return self._state.copy(), reward, False, self._steps == 60, {"success": distance < 0.2}


def reaches(num_envs, **options):
    return gymnasium.vector.SyncVectorEnv([lambda: Reach(**options)] * num_envs)


gymnasium.register("Reach-v0", Reach, vector_entry_point=reaches)


def smoothly(observation):
    return np.tanh(3 * (observation[1:] - observation[:1]))


def in_phases(observation):
    """Hurry towards the object, and back off as soon as the hand is within 0.1 of it."""
    gap = observation[1:] - observation[:1]
    return np.sign(gap) * np.where(abs(gap) > 0.1, 0.9, -0.3)


class Door(gymnasium.Env):
    """The door is open on the third step, and has swung shut by the sixth and last."""

    observation_space, action_space = spaces.Box(0, 6, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self._steps = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self._steps += 1
        is_open = self._steps == 3 and action == 0
        return np.float32([self._steps]), float(is_open), False, self._steps == 6, {"success": is_open}


gymnasium.register(
    "SwingDoor-v0", Door, vector_entry_point=lambda num_envs: gymnasium.vector.SyncVectorEnv([Door] * num_envs)
)
