"""Small tasks that are over long before their episodes are, and an expert that works in phases."""

from types import SimpleNamespace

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


class LateTurn:
    """This batch has rsl_rl's interface and mjlab's habits. The right action changes its sign halfway through."""

    num_actions, clip_actions = 1, 1.0

    def __init__(self, num_envs, length=100, succeeds_at=None):
        self.num_envs, self.max_episode_length, self.unwrapped, self.common_step_counter = num_envs, length, self, 0
        self._succeeds_at = succeeds_at
        terms = ["time_out", "success"] if succeeds_at else ["time_out"]
        self.termination_manager = SimpleNamespace(active_terms=terms, get_term=lambda _: self._has_succeeded)
        self.reset()

    def reset(self):
        self.episode_length_buf, self._has_succeeded = np.zeros(self.num_envs, int), np.zeros(self.num_envs, bool)

    def get_observations(self):
        return {"policy": np.where(2 * self.episode_length_buf < self.max_episode_length, -0.5, 0.5)[:, None]}

    def step(self, actions):
        rewards, steps = -np.abs(actions - self.get_observations()["policy"])[:, 0], self.episode_length_buf + 1
        is_late, self._has_succeeded = steps >= self.max_episode_length, steps == self._succeeds_at
        self.episode_length_buf = steps * ~(is_late | self._has_succeeded)
        extras = {"time_outs": is_late, "stage": np.full(self.num_envs, self.common_step_counter)}
        return self.get_observations(), rewards, is_late | self._has_succeeded, extras


def follow_the_sign(observation):
    return observation["policy"]
