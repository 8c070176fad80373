"""An expert that keeps its own count, and a task around it. Either can fail or interrupt the run at a given call."""

import contextlib
import os
import signal
import time
from pathlib import Path

import gymnasium
import numpy as np
from gymnasium import spaces

LOG = Path(os.environ["HOME"], "answers.log")  # The tests' scratch home, which Ray's workers share.
FAULT = LOG.with_suffix(".fault")  # It holds the kind, the call at which it happens, and the driver's process.


def calls():
    """Return a character for each call: + for an answer, and - for a failure."""
    return LOG.read_text()


def prepare(fault=None, at=0):
    LOG.write_text("")
    FAULT.write_text(f"{fault} {at} {os.getpid()}")


def _is_due(kind):
    """Say whether this fault happens now, which only one process learns."""
    with contextlib.suppress(FileNotFoundError):
        fault, at, _ = FAULT.read_text().split()
        if fault == kind and len(calls()) >= int(at):
            return FAULT.rename(FAULT.with_suffix(".done"))
    return None


class Reach(gymnasium.Env):
    """Steer a point to the origin."""

    observation_space, action_space = spaces.Box(-2, 2, (2,)), spaces.Box(-1, 1, (2,))

    def __init__(self, step_seconds=0):
        self._step_seconds = step_seconds

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._position, self._step = self.np_random.uniform(-1, 1, 2), 0
        return np.float32(self._position), {}

    def step(self, action):
        if _is_due("environment"):
            raise RuntimeError("the motor burnt out")
        if _is_due("segfault"):
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(self._step_seconds)
        self._position, self._step = (self._position + 0.1 * action).clip(-2, 2), self._step + 1
        return np.float32(self._position), -float(np.linalg.norm(self._position)), False, self._step == 25, {}


def right(observation):
    return np.clip(-5 * observation, -1, 1)


def _note(mark):
    with LOG.open("a") as log:
        log.write(mark)


def gives_right(observation):
    _note("+")
    return right(observation)


def slow(observation):
    if _is_due("SIGKILL"):
        os.kill(os.getpid(), signal.SIGKILL)
    for name in ("SIGINT", "SIGTERM"):
        if done := _is_due(name):
            os.kill(int(done.read_text().split()[2]), getattr(signal, name))
    time.sleep(0.01)
    _note("+")
    return right(observation)


def gives_none(observation):
    """It fails on one state in about ten, whoever asks."""
    has_failed = int(abs(observation[0]) * 1e5) % 10 == 3
    _note("-" if has_failed else "+")
    return None if has_failed else right(observation)


def gives_nan(observation):
    return np.full(2, np.nan) if (action := gives_none(observation)) is None else action


def raises(observation):
    if (action := gives_none(observation)) is None:
        raise RuntimeError("the solver did not converge")
    return action


class InBatches:
    def act(self, observations):
        return [gives_none(each) for each in observations]

    def q(self, observations, actions):
        assert not any(int(abs(first) * 1e5) % 10 == 3 for first in observations[:, 0])
        return -np.square(actions - right(observations)).sum(1)


def never(observation):
    _note("-")
    raise RuntimeError("the licence has run out")


def until_the_test(observation):
    return slow(observation) if len(calls()) < 40 else never(observation)
