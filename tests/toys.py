"""Small environments and experts, and a way to train on them."""

import contextlib
import os
import time
import zipfile

import gymnasium
import numpy as np
import pyarrow.parquet as pq
from gymnasium import spaces

from adapmen_ray.experts.lookup import find_expert
from adapmen_ray.fleet.job import make_job
from adapmen_ray.fleet.training import Training
from adapmen_ray.settings.schema import Settings
from adapmen_ray.settings.sources import merge, validate


class Guess(gymnasium.Env):
    """Shows random observations for ten steps, and pays 1 for the action of `answer`."""

    def __init__(self, observations="box", actions="discrete", fail_at=None, nan_at=None, slow_if_first=None):
        self.observation_space = OBSERVATION_SPACES[observations]()
        self.action_space = ACTION_SPACES[actions]()
        self._fail_at, self._nan_at, self._sleep, self._total = fail_at, nan_at, 0, 0
        self._claim = slow_if_first  # A path. Of the copies that are stepped, the one that makes it is slow.

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        self._step = 0
        return self._observe(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        self._step, self._total = self._step + 1, self._total + 1
        if self._total == self._fail_at:
            raise RuntimeError("the motor burnt out")
        if self._claim and self._total == 1:
            with contextlib.suppress(FileExistsError):
                os.mkdir(self._claim)
                self._sleep = 0.02
        time.sleep(self._sleep)
        wanted = answer(self.observation_space, self.action_space, self._shown)
        reward = float(np.abs(np.asarray(action) - wanted).max() < 0.9)
        return self._observe(), reward, False, self._step == 10, {}

    def _observe(self):
        self._shown = self.observation_space.sample()
        if self.observation_space.dtype == np.uint8:
            self._shown = self._shown // 4 + np.uint8(128 * self.np_random.integers(2))
        return self._shown * np.nan if self._total == self._nan_at else self._shown


OBSERVATION_SPACES = {
    "box": lambda: spaces.Box(-1, 1, (3,), np.float64),
    "matrix": lambda: spaces.Box(-1000, 1000, (2, 2)),
    "discrete": lambda: spaces.Discrete(4, start=2),
    "dict": lambda: spaces.Dict({"a": spaces.Box(-1, 1, (2,)), "b": spaces.Discrete(3)}),
    "image": lambda: spaces.Box(0, 255, (24, 24, 3), np.uint8),
    "camera": lambda: spaces.Dict(
        {"angle": spaces.Box(-1, 1, (2,)), "camera": spaces.Box(0, 255, (20, 20, 1), np.uint8)}
    ),
    "text": lambda: spaces.Text(5),
}
ACTION_SPACES = {
    "discrete": lambda: spaces.Discrete(3, start=-1),
    "box": lambda: spaces.Box(2, 6, (2,)),
    "unbounded": lambda: spaces.Box(-np.inf, np.inf, (1, 2)),
    "multi": lambda: spaces.MultiDiscrete([2, 2]),
}
gymnasium.register("Guess-v0", Guess)


def answer(observation_space, action_space, observation):
    first = spaces.flatten(observation_space, observation)[0]
    sign = 1 if first > (127 if observation_space.dtype == np.uint8 else 0) else -1
    if isinstance(action_space, spaces.Discrete):
        return sign
    return np.full(action_space.shape, 4 + sign if action_space.is_bounded() else 2 * sign, np.float32)


def guesser(observations="box", actions="discrete"):
    observation_space, action_space = OBSERVATION_SPACES[observations](), ACTION_SPACES[actions]()
    return lambda observation: answer(observation_space, action_space, observation)


def first_sign(observation):
    return 1 if observation[0] > 0 else -1


def angle_sign(observation):
    return first_sign(observation["angle"])


def not_a_number(observation):
    return np.array([np.nan])


def three_numbers(observation):
    return np.zeros(3)


def exits(observation):
    os._exit(1)


def settings_of(**values):
    quick = {"env": "CartPole-v1", "expert": "cartpole", "steps": 600, "learner.updates": 20}
    return validate(merge(merge({}, quick | {"eval": {"episodes": 0, "points": 0, "clip": False}}), values), Settings)


@contextlib.contextmanager
def trained(out=None, expert_object=None, **values):
    with contextlib.closing(Training(make_job(settings_of(**values), expert=expert_object), out)) as training:
        while not training.done:
            training.run_round()
        yield training


class Spaces(gymnasium.Env):
    """Only the spaces, for building and loading models."""

    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space


def samples_of(space):
    space.seed(0)
    return np.array([space.sample() for _ in range(40)])


def load_teacher(expert, env, /, **values):
    """`expert` is a path or an object."""
    named = isinstance(expert, os.PathLike)
    settings = settings_of(**values, **({"expert": str(expert)} if named else {}))
    return find_expert(settings, None if named else expert).teacher(env.observation_space, env.action_space)


def rezip(source, target, changes, folder=""):
    """Copy a zip with some members replaced. None drops one."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for name, data in ({name: old.read(name) for name in old.namelist()} | changes).items():
            if data is not None:
                new.writestr(folder + name, data)


def read_labels(out):
    table = pq.read_table(out / "labels")
    return {name: np.array(table[name].to_pylist()) for name in table.column_names}


def same_weights(first, second):
    return first.keys() == second.keys() and all(np.array_equal(first[name], second[name]) for name in first)
