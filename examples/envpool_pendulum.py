"""EnvPool steps thousands of copies in C++, and needs no GPU. Install it with `pip install envpool`.

adapmen train env=examples/envpool_pendulum.py:make expert=examples/envpool_pendulum.py:SwingUp envs_per_actor=1024
"""

import random

import numpy as np


def make(num_envs):
    import envpool

    # EnvPool ignores the seed of `reset`. With one fixed seed, every actor would play the same episodes.
    return envpool.make_gymnasium("Pendulum-v1", num_envs=num_envs, seed=random.randrange(2**30))


class SwingUp:
    """This adds energy until the pendulum is near the top, and then balances it. `act` takes all copies at once."""

    def act(self, observations):
        height, side, speed = observations.T
        missing_energy = 15 * (1 - height) - speed**2 / 2
        balance = -10 * np.arctan2(side, height) - 2 * speed
        return np.where(height > 0.85, balance, 0.5 * missing_energy * speed).clip(-2, 2)[:, None]
