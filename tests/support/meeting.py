"""Environments and an expert whose copies wait for each other.

A fleet gives its work to whoever is ready. So a test that needs every process to take part must hold the quick ones.
"""

import os
import time
from pathlib import Path

import counters
import gymnasium


def eventually(condition, seconds=60):
    """Wait until the condition gives a true value, and return that value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"The condition was still false after {seconds} s."
        time.sleep(0.005)
    return value


class InStep(gymnasium.Wrapper):
    """Each of the first `steps` steps waits until that many `processes` have reached it."""

    def __init__(self, env, folder, processes, steps):
        super().__init__(env)
        self._folders, self._processes = (Path(folder, str(step)) for step in range(steps)), processes

    def step(self, action):
        if folder := next(self._folders, None):
            (folder / str(os.getpid())).mkdir(parents=True)
            eventually(lambda: len(os.listdir(folder)) >= self._processes)
        return super().step(action)


def in_step(inner, folder, processes, steps, **kwargs):
    return InStep(gymnasium.make(inner, **kwargs), folder, processes, steps)


gymnasium.register("InStep-v0", in_step)


class WaitsForFour(counters.Slow):
    """It takes a second longer over each call until four processes have been asked, which leaves work for them all."""

    def act(self, observations):
        actions = super().act(observations)
        if len({process for process, _ in counters.calls()}) < 4:
            time.sleep(1)
        return actions
