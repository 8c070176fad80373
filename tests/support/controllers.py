"""Small control tasks: an arm with absolute joint targets, and a tank that is best kept just below its rim."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box

ARM_STEPS, RIM = 60, 1.0


class Arm(gymnasium.Env):
    """An observation has two angles and their goals. An action has their targets, and a gripper."""

    observation_space, action_space = Box(-3, 3, (4,)), Box(np.float32([-3, -3, -1]), np.float32([3, 3, 1]))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = self.np_random.uniform(-0.6, 0.6, 4), 0
        return np.float32(self.state), {}

    def step(self, action):
        self.state[:2] += (action[:2] - self.state[:2]).clip(-0.05, 0.05)
        self.steps += 1
        return np.float32(self.state), 0.0, False, self.steps == ARM_STEPS, {}


def next_angles(observation):
    angles, goals = observation[:2], observation[2:]
    return np.append(angles + ((goals - angles) / 5).clip(-0.04, 0.04), np.tanh(3 * goals[0]))


class Anywhere(gymnasium.Env):
    """Each step shows five new numbers, of which the first two lie close together."""

    observation_space, action_space = Box(-2, 2, (5,)), Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.step(None)[0], {}

    def step(self, action):
        numbers = self.np_random.uniform(-1, 1, 5)
        numbers[1] = numbers[0] + numbers[1] / 50
        return np.float32(numbers), 0.0, False, self.np_random.random() < 0.05, {}


def smooth(observation):
    return np.tanh([observation[0] * observation[2] + observation[3] * observation[4]]) / 2


def switching(observation):
    return np.array([0.8 if observation[1] > observation[0] else -0.8])


class Tank(gymnasium.Env):
    """An observation has the level and the inflow, and an action opens the drain. Passing the rim has a cost."""

    observation_space, action_space = Box(-5, 5, (2,)), Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        (self.level, self.inflow), self.steps = self.np_random.uniform([0, -1], [0.9, 1]), 0
        return np.float32([self.level, self.inflow]), {}

    def step(self, action):
        self.level = float(np.clip(self.level + 0.1 * (np.sin(5 * self.inflow) / 2 - action[0]), 0, 2))
        self.steps += 1
        info = {"cost": float(self.level > RIM)}
        return np.float32([self.level, self.inflow]), self.level, False, self.steps == 40, info


def nearly_full(observation):
    level, inflow = observation
    return np.clip([np.sin(5 * inflow) / 2 + 3 * (level - RIM + 0.005)], -1, 1)
