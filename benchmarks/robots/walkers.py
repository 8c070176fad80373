"""EnvPool runs MuJoCo Playground's walking robots on a CPU. Their teachers read the key `state`."""

import warnings

import envpool

warnings.filterwarnings("ignore", "EnvPool seeds are fixed")


def make(num_envs, robot, seed):
    """Copy i takes the seed plus i, and ignores that of `reset`."""
    return envpool.make_gymnasium(robot + "JoystickFlatTerrain-v1", num_envs=num_envs, seed=seed, num_threads=1)
