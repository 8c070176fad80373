"""rsl_rl's DistillationRunner on the chain of joints, with our student's network."""

import contextlib
import io
import itertools
from collections.abc import Iterator

import torch
from rsl_rl.models import MLPModel
from rsl_rl.runners import DistillationRunner
from tensordict import TensorDict

from examples.torch_simulator import Chain

DEFAULTS = {"steps": 24, "learning_rate": 1e-3, "num_learning_epochs": 1, "gradient_length": 12, "squashes": False}
# It takes one gradient step for each `gradient_length` steps of all the copies, so short iterations suit it here.
GRID = [
    {"steps": steps, "learning_rate": rate, "num_learning_epochs": epochs, "gradient_length": 1, "squashes": squashes}
    for squashes, rate, steps, epochs in itertools.product((True, False), (1e-2, 2e-2, 5e-3), (1, 4), (4, 2, 1, 8))
]


class Chains(Chain):
    cfg = None

    def get_observations(self) -> TensorDict:
        return TensorDict(super().get_observations(), [self.num_envs])


class Squashed(MLPModel):
    """Like our student, this ends with a tanh."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.mlp.append(torch.nn.Tanh())


def policies(teacher, copies: int, seed: int, steps: int, squashes: bool, **algorithm) -> Iterator:
    """Set up, and return an iterator that trains for one iteration and then yields what makes the policy."""

    class Teacher(MLPModel):
        def forward(self, obs, **_):
            return teacher(obs)

    student = {"class_name": Squashed if squashes else MLPModel, "hidden_dims": [128, 128], "activation": "relu"}
    student |= {"obs_normalization": True, "distribution_cfg": {"class_name": "GaussianDistribution", "init_std": 0.01}}
    config = {
        "num_steps_per_env": steps,
        "obs_groups": {"student": ["policy"], "teacher": ["policy"]},
        "algorithm": {"class_name": "Distillation", **algorithm},
        "student": student,
        "teacher": {"class_name": Teacher, "hidden_dims": [1]},
    }
    torch.manual_seed(seed)
    with contextlib.redirect_stdout(io.StringIO()):
        runner = DistillationRunner(Chains(copies, "cpu"), config)
    runner.alg.teacher_loaded = True

    def iterate() -> Iterator:
        while True:
            with contextlib.redirect_stdout(io.StringIO()):
                runner.learn(1)
            yield runner.alg.get_policy

    return iterate()
