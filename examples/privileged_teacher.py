"""POPGym hides the speeds. Each teacher reads them from the simulator, and the student must remember.

adapmen train env=popgym:popgym-PositionOnlyCartPoleEasy-v0 expert=examples/privileged_teacher.py:Balance student.memory=gru
"""  # noqa: E501

import numpy as np


class Privileged:
    """It sees the true state of each environment copy, and so passes over the observations."""

    def __init__(self):
        self.envs = {}

    def start_episode(self, index, env):
        self.envs[index] = env.unwrapped

    def act(self, observations, copies):
        return [self.decide(*self.envs[index].get_state()) for index in copies]


class Balance(Privileged):
    """For CartPole."""

    def decide(self, position, speed, angle, spin):
        return int(0.1 * position + 0.3 * speed + 4 * angle + spin > 0)


class SwingUp(Privileged):
    """For Pendulum. It pumps energy in until the pendulum is near the top, and balances it there."""

    def decide(self, cosine, sine, spin):
        if cosine > 0.85:
            return [-10 * np.arctan2(sine, cosine) - 2 * spin]
        return [(15 * (1 - cosine) - spin**2 / 2) * spin]
