"""Two experts for MountainCar: a plain function, and an object with a Q.

adapmen train env=MountainCar-v0 expert=examples/own_expert.py:push_with_the_motion
adapmen train env=MountainCar-v0 expert=examples/own_expert.py:EnergyExpert
"""

import numpy as np

LEFT, RIGHT = 0, 2
FORCE = 0.001


def push_with_the_motion(observation):
    """One observation in, one action out. With no Q, the gate uses the surrogate."""
    _position, velocity = observation
    return RIGHT if velocity > 0 else LEFT


class EnergyExpert:
    """The same driver on batches. Its Q is the speed that the car would have after the push, in pushes."""

    def act(self, observations):
        count = len(observations)
        right, left = (self.q(observations, np.full(count, action)) for action in (RIGHT, LEFT))
        return np.where(right > left, RIGHT, LEFT)

    def q(self, observations, actions):
        _position, velocity = observations.T
        return np.abs(velocity + (actions - 1) * FORCE) / FORCE
