"""The `cartpole` expert is a linear-quadratic regulator, with its value function as Q."""

import numpy as np
from gymnasium import spaces

# CartPole's constants.
GRAVITY, CART_MASS, POLE_MASS, HALF_LENGTH, FORCE, TICK = 9.8, 1.0, 0.1, 0.5, 10.0, 0.02
# A step costs 1 at a quarter of the track, or at a quarter of the angle that ends the episode.
STEP_COST = np.diag([1 / 0.6**2, 0.0, 1 / 0.052**2, 0.0])


def _dynamics() -> tuple[np.ndarray, np.ndarray]:
    """Return the dynamics near upright. The next state is drift @ state ± push, with + for a push to the right."""
    mass = CART_MASS + POLE_MASS
    inertia = HALF_LENGTH * (4 / 3 - POLE_MASS / mass)
    recoil = POLE_MASS * HALF_LENGTH / mass
    rates = np.zeros((4, 4))
    rates[0, 1] = rates[2, 3] = 1
    rates[3, 2] = GRAVITY / inertia
    rates[1, 2] = -recoil * rates[3, 2]
    spin = -FORCE / mass / inertia
    return np.eye(4) + TICK * rates, TICK * np.array([0, FORCE / mass - recoil * spin, 0, spin])


class CartPoleExpert:
    """This expert follows the regulator.

    Its Q is minus the regulator's cost from the state that the action leads to.
    """

    observation_space = spaces.Box(-np.inf, np.inf, (4,))
    action_space: spaces.Space[np.int64] = spaces.Discrete(2)

    def __init__(self) -> None:
        drift, push = _dynamics()
        cost = STEP_COST
        for _ in range(300):  # The Riccati iteration, with a cost of 1 for a full push.
            coupling = push @ cost @ drift
            cost = STEP_COST + drift.T @ cost @ drift - np.outer(coupling, coupling) / (1 + push @ cost @ push)
        root = np.linalg.cholesky(cost)
        self._drift, self._pushes = drift.T @ root, np.outer([-1, 1], push @ root)
        self.preference_for_right = -(self._drift @ self._pushes[1]).astype(np.float32)

    def act(self, observations: np.ndarray) -> np.ndarray:
        return (observations.dot(self.preference_for_right) > 0).astype(np.int64)

    def q(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        after = observations.dot(self._drift) + self._pushes.take(actions, 0)
        return -np.einsum("ij,ij->i", after, after)
