"""Start a run, and print a figure with its spread."""

import contextlib
import logging
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import psutil

from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.training import Training
from adapmen_ray.fleet.workers.rollout import RolloutWorker
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.settings.sources import from_words
from adapmen_ray.whole_run import Run, train

Sampler = Callable[[], int]  # Takes some steps, and says how many.


def settings_of(words: str) -> RunSettings:
    """Read the words of `adapmen train`. Nothing is evaluated unless they say so."""
    first, *rest = words.split()
    return from_words([first, "eval.points=0", "eval.episodes=0", "eval.clip=false", *rest], RunSettings)


def job_of(words: str) -> Job:
    return make_job(settings_of(words))


def training_of(words: str, out: Path | None = None) -> contextlib.closing[Training]:
    return contextlib.closing(Training(job_of(words), out))


def run_of(words: str) -> Run:
    """Train to the end, in a folder that is then deleted."""
    with tempfile.TemporaryDirectory() as out:
        return train(out=out, **settings_of(words).model_dump(exclude_unset=True))


@contextlib.contextmanager
def local_ray(cpus: int) -> Iterator[None]:
    import ray

    ray.init("local", num_cpus=cpus, include_dashboard=False, logging_level=logging.ERROR)
    try:
        yield
    finally:
        ray.shutdown()


def actors_of(role: str) -> list[psutil.Process]:
    children = psutil.Process().children(recursive=True)
    alive = (each for each in children if each.status() != psutil.STATUS_ZOMBIE)
    return [each for each in alive if f"ray::{role}" in " ".join(each.cmdline())]


def megabytes(role: str) -> float:
    """Return the most memory that one of our own actors of that role holds."""
    return max(each.memory_info().rss for each in actors_of(role)) / 1e6


def steps_per_second(sample: Sampler, seconds: float) -> float:
    steps, started = 0, perf_counter()
    while perf_counter() - started < seconds:
        steps += sample()
    return steps / (perf_counter() - started)


def gated_sampler(words: str, steps: int) -> Sampler:
    """Return a sampler with the student and the p of a run's second round, when the gate is at its busiest."""
    with training_of(words) as training:
        training.run_round()
        snapshot = training._schedule.snapshot
    worker = RolloutWorker(job_of(words))
    worker.follow_recipe(training.recipe)
    return lambda: worker.sample(snapshot, steps).steps


def show(title: str, repeats: Any, style: str = ".2f", unit: str = "") -> None:
    """Print the median, then the least and the most."""
    median, low, high = (format(value, style) for value in (np.median(repeats), min(repeats), max(repeats)))
    print(f"{title:<58}{median + unit:>12}  ({low} to {high}, n={len(repeats)})", flush=True)
