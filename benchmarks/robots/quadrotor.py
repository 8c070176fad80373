"""rotorpy's Crazyflie follows a Lissajous curve in wind, with its geometric controller as the expert."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from rotorpy.controllers.quadrotor_control import SE3Control
from rotorpy.vehicles.crazyflie_params import quad_params as crazyflie
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

STEP_SECONDS, EPISODE_STEPS = 0.02, 200
HOVER_SPEED, TOP_SPEED, MOTOR_LAG = 1788.0, 2500, 0.04  # The speeds are in rad/s.
_QUATERNION, _RATES = slice(6, 10), slice(10, 13)  # In the state of rotorpy.


class Quadrotor(gymnasium.Env):
    """An observation has the errors of position and velocity, the wanted acceleration, the attitude and its rates."""

    observation_space = Box(-np.inf, np.inf, (15,))
    action_space = Box(0, TOP_SPEED, (4,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        draw, self._steps = self.np_random.uniform, 0
        self._vehicle = Multirotor(crazyflie | {"mass": crazyflie["mass"] * draw(0.9, 1.1), "tau_m": MOTOR_LAG})
        self._amplitudes, self._frequencies = draw(0, [0.8, 0.8, 0.32]), draw(0.5, 1.8, 3)
        self._phases, wind = draw(0, 2 * np.pi, 3), draw(-1.5, 1.5, 3) * [1, 1, 0.2]
        motion = self._reference()[:6] + draw(-0.4, 0.4, 6)
        attitude = Rotation.from_rotvec(draw(-0.25, 0.25, 3)).as_quat()
        self._state = np.concatenate([motion, attitude, draw(-0.5, 0.5, 3), wind, np.full(4, HOVER_SPEED)])
        return self._observation(), {}

    def step(self, action):
        speeds = np.asarray(action, float).clip(0, TOP_SPEED)
        midpoint = self._state + STEP_SECONDS / 2 * self._vehicle._s_dot_fn(0, self._state, speeds)
        self._state = self._state + STEP_SECONDS * self._vehicle._s_dot_fn(0, midpoint, speeds)
        self._state[_QUATERNION] /= np.linalg.norm(self._state[_QUATERNION])
        self._steps += 1
        observation = self._observation()
        miss, tilt = float(np.linalg.norm(observation[:3])), float(np.linalg.norm(observation[9:11]))
        return observation, np.exp(-5 * miss), miss > 1.5 or tilt > 1.4, self._steps == EPISODE_STEPS, {}

    def _reference(self):
        """Return the position, the velocity and the acceleration that are wanted now."""
        angles, size, speed = (
            self._frequencies * self._steps * STEP_SECONDS + self._phases,
            self._amplitudes,
            self._frequencies,
        )
        return np.concatenate([size * np.sin(angles), size * speed * np.cos(angles), -size * speed**2 * np.sin(angles)])

    def _observation(self):
        wanted, attitude = self._reference(), Rotation.from_quat(self._state[_QUATERNION]).as_rotvec()
        return np.concatenate(
            [self._state[:6] - wanted[:6], wanted[6:], attitude, self._state[_RATES]], dtype=np.float32
        )


_controller = SE3Control(crazyflie)
_controller.kp_att, _controller.kd_att = 150, 20  # Its own gains are for a faster loop.


def controller(observation):
    miss, drift, acceleration, attitude, rates = np.asarray(observation, float).reshape(5, 3)
    state = {"x": miss, "v": drift, "q": Rotation.from_rotvec(attitude).as_quat(), "w": rates}
    goal = {"x": np.zeros(3), "x_dot": np.zeros(3), "x_ddot": acceleration, "yaw": 0, "yaw_dot": 0}
    return _controller.update(0, state, goal)["cmd_motor_speeds"].clip(0, TOP_SPEED)
