"""Make Walker2d as a batch, with the velocities hidden from the student."""

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv

COPIES, POSITIONS = 64, 8


def _one() -> gymnasium.Env:
    env = gymnasium.make("Walker2d-v4", disable_env_checker=True)
    groups = spaces.Dict(policy=spaces.Box(-np.inf, np.inf, (POSITIONS,), float), privileged=env.observation_space)
    return gymnasium.wrappers.TransformObservation(
        env, lambda state: {"policy": state[:POSITIONS], "privileged": state}, groups
    )


def make(copies: int = COPIES) -> SyncVectorEnv:
    return SyncVectorEnv([_one] * copies, autoreset_mode=AutoresetMode.SAME_STEP)
