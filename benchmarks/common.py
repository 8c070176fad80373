"""Starting a run, and printing a figure with its spread."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from adapmen_ray.fleet.job import Job, make_job
from adapmen_ray.fleet.training import Training
from adapmen_ray.settings.schema import Settings
from adapmen_ray.settings.sources import from_words


def job_of(words: str) -> Job:
    """`words` are those of `adapmen train`. Nothing is evaluated unless they say so."""
    first, *rest = words.split()
    return make_job(from_words([first, "eval.points=0", "eval.episodes=0", "eval.clip=false", *rest], Settings))


def training_of(words: str, out: Path | None = None) -> contextlib.closing[Training]:
    return contextlib.closing(Training(job_of(words), out))


@contextlib.contextmanager
def local_ray(cpus: int) -> Iterator[None]:
    import ray

    ray.init("local", num_cpus=cpus, include_dashboard=False, logging_level=logging.ERROR)
    try:
        yield
    finally:
        ray.shutdown()


def show(title: str, repeats: Any, style: str = ".2f", unit: str = "") -> None:
    """The median, then the least and the most."""
    median, low, high = (format(value, style) for value in np.quantile(repeats, [0.5, 0, 1]))
    print(f"{title:<58}{median + unit:>12}  ({low} to {high}, n={len(repeats)})", flush=True)
