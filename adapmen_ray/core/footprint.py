"""Estimate the memory that the learner needs, and refuse a run that cannot fit before it has paid for any answer.

The estimates are low on purpose, so that nothing which would have run is refused.
"""

import contextlib
import math
import os
import resource
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import torch

from adapmen_ray.core.history import STEPS_PER_LABEL
from adapmen_ray.errors import AdapMenError
from adapmen_ray.settings.schema import Settings
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.encoders import encoders_for
from adapmen_ray.students.memory import StateSizes

_FLOAT, _INDEX = 4, 8  # Bytes.
_ON_DEVICE = 4  # Copies of each weight: itself, its gradient and Adam's two moments.
_ON_HOST = 10  # More copies, for snapshots, checkpoints and undoing a failed update. A run measured 12.
_BEST_COMPRESSION = 10  # Of frames.
_TIMELINE_BYTES = 32  # For each step.


class _Part(NamedTuple):
    """A part is one use of memory, in bytes."""

    name: str
    remedy: str
    on_device: float
    on_host: float = 0


def check_fits(
    settings: Settings, architecture: Architecture, device: torch.device, weights: int | None = None
) -> None:
    """Raise an error if the learner cannot fit. `weights` counts those of all its networks, once they are built."""
    parts = [_network(settings, architecture, weights), _batch(settings, architecture), _buffer(settings, architecture)]
    host = memory_limit()
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device).total_memory
        _check({part: part.on_device for part in parts}, gpu, "GPU")
        _check({part: part.on_host for part in parts}, host, "machine")
    else:
        _check({part: part.on_device + part.on_host for part in parts}, host, "machine")


def _check(needs: dict[_Part, float], limit: float, owner: str) -> None:
    if (total := sum(needs.values())) > limit:
        largest = max(needs, key=needs.__getitem__)
        raise AdapMenError(
            f"The learner needs at least {total / 1e9:,.1f} GB of memory, and its {owner} has {limit / 1e9:,.1f} GB. "
            f"Of that, {needs[largest] / 1e9:,.1f} GB is for {largest.name}. {largest.remedy}"
        )


def _network(settings: Settings, architecture: Architecture, weights: int | None) -> _Part:
    if weights is None:
        weights = _dense_weights(architecture) * (2 if settings.learner.few_labels else 1)
    # An averaged student is half of the weights, and has neither gradients nor moments.
    size = _FLOAT * weights * (5 / 8 if settings.learner.few_labels else 1)
    remedy = "Make student.module smaller." if architecture.module else "Lower student.hidden, or give it fewer inputs."
    return _Part("training the student's network", remedy, _ON_DEVICE * size, _ON_HOST * size)


def _dense_weights(architecture: Architecture) -> int:
    """Count the weights of the dense layers and the GRU without making them. The user's module cannot be foreseen."""
    if architecture.memory:
        sizes = StateSizes(architecture)
        inputs = sizes.vectors + sizes.percept + sizes.recalled
        recurrent = 3 * sizes.recalled * inputs if architecture.memory == "gru" else 0
    elif architecture.module:
        return 0
    else:
        with torch.random.fork_rng(devices=[]):
            inputs, recurrent = sum(encoder.width for encoder in encoders_for(architecture)), 0
    return recurrent + sum(map(math.prod, pairwise((inputs, *architecture.hidden, architecture.head.size))))


def _batch(settings: Settings, architecture: Architecture) -> _Part:
    learner, columns = settings.learner, architecture.input_layout.columns.values()
    inputs = sum(math.prod(column.shape) for column in columns)
    values = learner.batch_size * (inputs + (0 if architecture.module else sum(architecture.hidden)))
    draws = learner.batch_size * learner.updates * min(settings.steps / settings.round_steps, 1)
    remedy = "Lower learner.updates." if _INDEX * draws > _FLOAT * values else "Lower learner.batch_size."
    return _Part("the batches of one round", remedy, _FLOAT * values + _INDEX * draws)


def _buffer(settings: Settings, architecture: Architecture) -> _Part:
    plain, packed = _FLOAT, 0.0  # The bytes of a row. Frames of bytes are compressed, and need no room on a GPU.
    for column in architecture.input_layout.columns.values():
        if column.dtype == "uint8" and column.is_image:
            packed += math.prod(column.shape) / _BEST_COMPRESSION
        else:
            plain += math.prod(column.shape) * column.dtype.itemsize
    rows = capacity = settings.learner.buffer_size
    filled = min(rows, settings.steps, settings.most_queries or settings.label_budget or rows)
    on_host = 0.0
    if architecture.memory:
        steps = min(STEPS_PER_LABEL * capacity, settings.steps)
        rows, filled, on_host = rows + STEPS_PER_LABEL * capacity, filled + steps, _TIMELINE_BYTES * steps
    on_host += bool(packed) * _INDEX * rows + packed * filled
    on_host += (plain + packed) * filled  # A checkpoint copies them.
    name = f"a buffer of {capacity:,} labels"
    return _Part(name, "Lower learner.buffer_size.", plain * filled, on_host)


def memory_limit() -> float:
    """Return the bytes that this process could at most fill."""
    swap = 1024 * _number_in(Path("/proc/meminfo"), "SwapTotal:", 0)
    ulimits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(min(installed, _container_limit()) + swap, math.inf, *set(ulimits) - {resource.RLIM_INFINITY})


def _container_limit() -> float:
    """Return the least limit of this process's control group and those above it, in either version of them."""
    root, groups = Path("/sys/fs/cgroup"), [Path()]
    with contextlib.suppress(OSError):
        groups += [Path(line.split(":", 2)[-1].lstrip("/")) for line in Path("/proc/self/cgroup").read_text().split()]
    folders = {folder for group in groups for folder in (group, *group.parents)}
    files = [root / folder / "memory.max" for folder in folders]
    files += [root / "memory" / folder / "memory.limit_in_bytes" for folder in folders]
    return min(_number_in(file, "", math.inf) for file in files)


def _number_in(file: Path, after: str, default: float) -> float:
    try:
        return int((file.read_text().split(after)[1] if after else file.read_text()).split()[0])
    except (OSError, IndexError, ValueError):
        return default
