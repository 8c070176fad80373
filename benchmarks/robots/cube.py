"""OGBench's arm moves a cube to a target, with the package's Markov oracle as the expert."""

import os

import gymnasium
import numpy as np
from gymnasium.spaces import Box

os.environ.setdefault("MUJOCO_GL", "disable")
from ogbench.manipspace.oracles.markov.cube_markov import CubeMarkovOracle

EPISODE_STEPS, NEAR_ENOUGH = 100, 0.04
# The parts of an observation, by their names in OGBench's `info`, with their widths.
_PARTS = {
    "proprio/effector_pos": 3,
    "proprio/effector_yaw": 1,
    "proprio/gripper_opening": 1,
    "proprio/gripper_contact": 1,
    "privileged/block_0_pos": 3,
    "privileged/block_0_yaw": 1,
    "privileged/target_block_pos": 3,
    "privileged/target_block_yaw": 1,
}
_ENDS = np.cumsum(list(_PARTS.values()))


class Cube(gymnasium.Env):
    observation_space = Box(-np.inf, np.inf, (_ENDS[-1],))
    action_space = Box(-1, 1, (5,))

    def __init__(self):
        options = {"mode": "data_collection", "terminate_at_goal": False, "disable_env_checker": True}
        self._scene = gymnasium.make("cube-single-v0", **options).unwrapped

    def reset(self, *, seed=None, options=None):
        self._steps = 0
        return _observation_in(self._scene.reset(seed=seed)[1]), {}

    def step(self, action):
        *_, info = self._scene.step(action)
        self._steps += 1
        miss = np.linalg.norm(info["privileged/block_0_pos"] - info["privileged/target_block_pos"])
        success = bool(miss < NEAR_ENOUGH)
        return _observation_in(info), float(success), success, self._steps == EPISODE_STEPS, {"success": success}


def _observation_in(info):
    return np.concatenate([info[name] for name in _PARTS], dtype=np.float32)


_oracle = CubeMarkovOracle(env=None, min_norm=0.4)
_oracle._final_pos, _oracle._final_yaw = np.array([0.4, 0, 0.3]), 0.0  # Its reset would draw these from the scene.


def oracle(observation):
    _oracle._step, parts = 0, np.split(np.asarray(observation, float), _ENDS[:-1])
    return _oracle.select_action(None, dict(zip(_PARTS, parts, strict=True)) | {"privileged/target_block": 0})
