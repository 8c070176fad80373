"""Train and score students on the torch simulator of examples/torch_simulator.py. This needs no Ray."""

import contextlib
import copy
from collections.abc import Callable
from functools import cache
from pathlib import Path
from time import perf_counter

import torch

from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.training import Training
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.settings.sources import from_words
from adapmen_ray.students.student import Student
from examples.torch_simulator import JOINTS, Chain, Teacher

COPIES, STEPS_PER_COPY, TEST_EPISODES = 4096, 300, 128
teacher = cache(Teacher)


def training_of(words: str = "", out: Path | None = None, device: str = "cpu") -> contextlib.closing[Training]:
    """Start a run with the default settings, but for these words."""
    place = f"env_kwargs.device={device} learner.device={'cpu' if device == 'cpu' else 'gpu'}"
    words = f"env=examples.torch_simulator:Chain expert=given envs_per_actor={COPIES} {place} {words}"
    return contextlib.closing(Training(make_job(from_words(words.split(), RunSettings), expert=teacher()), out))


def policy_of(training: Training) -> Callable:
    student = Student(training.student())
    return lambda observations: torch.from_numpy(student.act({"policy": observations["policy"].numpy()}))


@torch.no_grad()
def return_of(policy: Callable) -> float:
    """Return the mean over fixed test episodes. The random numbers of a run in progress are left as they are."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(100_000)
        chain = Chain(TEST_EPISODES, "cpu")
        observations, totals, playing = chain.get_observations(), 0, torch.ones(TEST_EPISODES, dtype=torch.bool)
        for _ in range(chain.max_episode_length):
            observations, rewards, ended, _ = chain.step(policy(observations))
            totals, playing = totals + rewards * playing, playing & ~ended
    return float(totals.mean())


@cache
def returns_of_nothing_and_teacher() -> tuple[float, float]:
    return return_of(lambda _: torch.zeros(TEST_EPISODES, JOINTS)), return_of(teacher())


def share_of_teacher(policy: Callable) -> float:
    least, most = returns_of_nothing_and_teacher()
    return (return_of(policy) - least) / (most - least)


@torch.no_grad()
def bare_seconds(trained: Student, device: str = "cpu") -> float:
    """Time the simulator, the teacher and the student's forward pass, with nothing else."""
    student, own_teacher = trained.to_torch().to(device), copy.deepcopy(teacher()).to(device)
    observations, started = (chain := Chain(COPIES, device)).get_observations(), perf_counter()
    for _ in range(STEPS_PER_COPY):
        student.outputs(observations["policy"])
        observations, rewards, _, _ = chain.step(own_teacher(observations))
    rewards.cpu()  # This waits for a GPU to finish.
    return perf_counter() - started


def training_seconds(training: Training) -> float:
    """Train to the end, with the last checkpoint, and return the time that it took."""
    started = perf_counter()
    while not training.done:
        training.run_round()
    training.state()
    return perf_counter() - started
