"""Small environments and experts, and a way to train on them."""

import contextlib
import os
import time
import zipfile

import gymnasium
import numpy as np
import pyarrow.parquet as pq
import tree
from gymnasium import spaces

from adapmen_ray.core.expert import Query
from adapmen_ray.core.gate import GateContext
from adapmen_ray.core.pacing import Pacing
from adapmen_ray.core.step_expert import StepExpert
from adapmen_ray.experts.checked import CheckedExpert
from adapmen_ray.experts.lookup import find_expert
from adapmen_ray.fleet.planning import make_job, make_task
from adapmen_ray.fleet.training import Training
from adapmen_ray.methods.lookup import RunSettings, method_for
from adapmen_ray.recipe import Request, Survey, make_recipe, plan_settings
from adapmen_ray.settings.sources import merge, validate
from adapmen_ray.spaces.observations import Observations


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
                self._sleep = 0.05  # Even on a starved machine, the other copies stay far quicker.
        time.sleep(self._sleep)
        wanted = answer(self.observation_space, self.action_space, self._shown)
        reward = float(np.abs(numbers_in(action) - numbers_in(wanted)).max() < 0.9)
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
    "pair": lambda: spaces.Tuple((spaces.Box(-1, 1, (2,)), spaces.Box(0, 255, (1, 20, 20), np.uint8))),
    "sequence": lambda: spaces.Sequence(spaces.Discrete(5)),
}
ACTION_SPACES = {
    "discrete": lambda: spaces.Discrete(3, start=-1),
    "box": lambda: spaces.Box(2, 6, (2,)),
    "unbounded": lambda: spaces.Box(-np.inf, np.inf, (1, 2)),
    "multi": lambda: spaces.MultiDiscrete([3, 4], start=[-1, 0]),
    "binary": lambda: spaces.MultiBinary(3),
    "dict": lambda: spaces.Dict({"gear": spaces.Discrete(3, start=-1), "wheel": spaces.Box(2, 6, (2,))}),
    "tuple": lambda: spaces.Tuple((spaces.MultiBinary(3), spaces.Box(2, 6, (2,)))),
    "text": lambda: spaces.Text(5),
}
gymnasium.register("Guess-v0", Guess)


def answer(observation_space, action_space, observation):
    first = spaces.flatten(observation_space, observation)[0]
    return action_for(action_space, 1 if first > (127 if observation_space.dtype == np.uint8 else 0) else -1)


def action_for(space, sign):
    match space:
        case spaces.Discrete():
            return sign
        case spaces.MultiDiscrete():
            return np.array([sign, 2 - sign])
        case spaces.MultiBinary():
            return np.array([sign > 0, sign < 0, True], np.int8)
        case spaces.Dict():
            return {key: action_for(part, sign) for key, part in space.items()}
        case spaces.Tuple():
            return tuple(action_for(part, sign) for part in space)
    return np.full(space.shape, 4 + sign if space.is_bounded() else 2 * sign, np.float32)


def numbers_in(action):
    return np.concatenate([np.ravel(part) for part in tree.flatten(action)], dtype=float)


def guesser(observations="box", actions="discrete"):
    observation_space, action_space = OBSERVATION_SPACES[observations](), ACTION_SPACES[actions]()
    return lambda observation: answer(observation_space, action_space, observation)


def first_sign(observation):
    return 1 if observation[0] > 0 else -1


def brightness_sign(picture):
    return 1 if picture.flat[0] > 127 else -1


def angle_sign(observation):
    return first_sign(observation["angle"])


def always_left(observation):
    return 0


class Damper:
    """An expert with a Q for Pendulum. It pushes against the swing."""

    def act(self, observations):
        return np.clip(-observations[:, 2:], -2, 2)

    def q(self, observations, actions):
        return -np.square(actions - self.act(observations))[:, 0]


def not_a_number(observation):
    return np.array([np.nan])


def three_numbers(observation):
    return np.zeros(3)


def exits(observation):
    os._exit(1)


def settings_of(**values):
    quick = {"env": "CartPole-v1", "expert": "cartpole", "steps": 600, "learner.updates": 20}
    return validate(
        merge(merge({}, quick | {"eval": {"episodes": 0, "points": 0, "clip": False}}), values), RunSettings
    )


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


def load_expert(expert, env, /, **values):
    """`expert` is a path or an object."""
    named = isinstance(expert, os.PathLike)
    settings = settings_of(**values, **({"expert": str(expert)} if named else {}))
    return find_expert(settings, None if named else expert).load(make_task(settings), env)


def actions_and_gaps(expert, observations, rivals):
    answer = expert.ask(Query(observations, rivals=rivals))
    return answer.actions, answer.gaps


def recipe_of(observation_space, action_space, has_q=True, **values):
    request = plan_settings(Request.of(settings_of(**values)), needs_every_answer=False, first_student=None)
    return make_recipe(request, Survey(observation_space, action_space, has_q), method_for(request.settings))


def context_of(expert, observation_space, action_space, time_limit=None, **values):
    """Return what a gate is made from."""
    recipe = recipe_of(observation_space, action_space, **{"student.hidden": []} | values)
    head, options = recipe.architecture.head, recipe.method().options
    asked = StepExpert(CheckedExpert(expert, Observations(observation_space), head), head)
    return GateContext(asked, recipe.architecture, recipe.settings, options, time_limit, np.random.default_rng(0))


def decision_of(gate, step):
    gate.expert.begin(step)
    return gate.decide(step)


def learner_of(architecture, **values):
    import torch

    from adapmen_ray.core.learner import Learner

    recipe = recipe_of(architecture.env_observation_space, architecture.action_space, **values)
    return Learner(recipe.method(), architecture, torch.device("cpu"), Pacing(recipe.settings))


def rezip(source, target, changes, folder=""):
    """Copy a zip with some members replaced. None drops one."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for name, data in ({name: old.read(name) for name in old.namelist()} | changes).items():
            if data is not None:
                new.writestr(folder + name, data)


def read_labels(out):
    table = pq.read_table(out / "labels")
    return {name: np.array(table[name].to_pylist()) for name in table.column_names}


def assert_export_agrees(run, observations):
    """The ONNX file gives `load_student`'s actions on these single observations."""
    import onnxruntime

    from adapmen_ray import load_student
    from adapmen_ray.cli.main import main

    assert main(["export", str(run)]) == 0
    student, session = load_student(run), onnxruntime.InferenceSession(run / "student.onnx")

    def batch_for(name):
        whole = student.observation_space
        key = int(name) if isinstance(whole, spaces.Tuple) and name.isdigit() else name
        space, values = (
            (whole, observations) if name == "observation" else (whole[key], [each[key] for each in observations])
        )
        values = np.array([each if isinstance(space, spaces.Box) else spaces.flatten(space, each) for each in values])
        return values if values.dtype == np.uint8 else values.astype(np.float32)

    exported = session.run(None, {each.name: batch_for(each.name) for each in session.get_inputs()})
    for row, observation in enumerate(observations):
        assert student.action_space.contains(student(observation))
        np.testing.assert_allclose(
            numbers_in([part[row] for part in exported]), numbers_in(student(observation)), atol=1e-4
        )


def draws_from(space, count=7):
    space.seed(0)
    return [space.sample() for _ in range(count)]


def same_weights(first, second):
    return first.keys() == second.keys() and all(np.array_equal(first[name], second[name]) for name in first)
