"""An arm takes absolute joint targets, so the expert's action is the present angles plus a little."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box

JOINTS, EPISODE_STEPS, TOP_SPEED, NEAR_ENOUGH = 3, 100, 0.05, 0.05  # The last two are in radians.


class Arm(gymnasium.Env):
    """An observation has the joints' angles, and then the goal's."""

    observation_space = Box(-np.pi, np.pi, (2 * JOINTS,))
    action_space = Box(-np.pi, np.pi, (JOINTS,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._both, self._steps = self.np_random.uniform(-1, 1, (2, JOINTS)), 0
        return self._both.ravel().astype(np.float32), {}

    def step(self, action):
        angles, goal = self._both
        angles += (action - angles).clip(-TOP_SPEED, TOP_SPEED)
        self._steps += 1
        miss = float(abs(goal - angles).max())
        observation = self._both.ravel().astype(np.float32)
        return observation, -miss, False, self._steps == EPISODE_STEPS, {"is_success": miss < NEAR_ENOUGH}


def controller(observation):
    angles, goal = observation.reshape(2, JOINTS)
    return angles + ((goal - angles) / 10).clip(-0.03, 0.03)
