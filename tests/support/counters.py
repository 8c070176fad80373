"""Experts for CartPole that keep their own count, in a file that outlives their process."""

import contextlib
import os
import time
from pathlib import Path

import numpy as np

from adapmen_ray.experts.shipped.cartpole import CartPoleExpert

LOG = Path(os.environ["HOME"], "queries.log")  # The tests' scratch home, which Ray's workers share.


def calls():
    """The process and the number of rows, for each call."""
    return [tuple(map(int, line.split())) for line in LOG.read_text().splitlines()]


def queries():
    return sum(rows for _, rows in calls())


class Counting:
    seconds = 0

    def __init__(self):
        self._expert = CartPoleExpert()

    def act(self, observations):
        with LOG.open("a") as log:
            log.write(f"{os.getpid()} {len(observations)}\n")
        time.sleep(self.seconds * len(observations))
        return self._expert.act(observations)


class CountingWithQ(Counting):
    def q(self, observations, actions):
        return self._expert.q(observations, actions)


class Slow(Counting):
    seconds = 0.02


class DiesOnce(Counting):
    """In the middle of the 50th query of the run."""

    def act(self, observations):
        actions = super().act(observations)
        if queries() >= 50:
            with contextlib.suppress(FileExistsError):  # Two actors can get here at once, and only one may die.
                LOG.with_suffix(".died").touch(exist_ok=False)
                os._exit(1)
        return actions


class Remembers(Counting):
    def start_episode(self, index, env):
        pass


class ReadsTheSimulator(Counting):
    def __init__(self):
        super().__init__()
        self._envs = {}

    def start_episode(self, index, env):
        self._envs[index] = env.unwrapped

    def act(self, observations, copies):
        states = np.array([self._envs[index].state for index in copies], np.float32)
        np.testing.assert_allclose(states, observations, atol=1e-6)
        return super().act(states)
