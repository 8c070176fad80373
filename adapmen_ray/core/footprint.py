"""Estimate the memory that the learner needs, and refuse a run that cannot fit before it has paid for any answer.

The estimates are low on purpose, so that nothing which would have run is refused.
"""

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

_FLOAT, _INDEX = 4, 8  # Bytes.
_ON_DEVICE = 4  # Copies of each weight: itself, its gradient and Adam's two moments.
_ON_HOST = 10  # More copies, for snapshots, checkpoints and undoing a failed update. A run measured 12.
_BEST_COMPRESSION = 10  # Of frames.
_TIMELINE_BYTES = 32  # For each step.
_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


class _Need(NamedTuple):
    """A need is the bytes that one setting asks for."""

    on_device: float
    on_host: float = 0


def check_fits(settings: Settings, architecture: Architecture, device: torch.device) -> None:
    needs = _needs_of(settings, architecture)
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device).total_memory
        _check({key: need.on_device for key, need in needs.items()}, gpu, "GPU")
        _check({key: need.on_host for key, need in needs.items()}, memory_limit(), "machine")
    else:
        _check({key: sum(need) for key, need in needs.items()}, memory_limit(), "machine")


def _check(needs: dict[str, float], limit: float, owner: str) -> None:
    if (total := sum(needs.values())) > limit:
        key = max(needs, key=needs.__getitem__)
        raise AdapMenError(
            f"The learner needs at least {total / 1e9:,.1f} GB of memory, and its {owner} has {limit / 1e9:,.1f} GB. "
            f"Lower {key}, which takes {needs[key] / 1e9:,.1f} GB of that."
        )


def _needs_of(settings: Settings, architecture: Architecture) -> dict[str, _Need]:
    learner, layout = settings.learner, architecture.input_layout
    hidden = () if architecture.module else architecture.hidden
    with torch.random.fork_rng(devices=[]):  # A memory's first layer has other inputs, and is left out.
        features = sum(each.width for each in encoders_for(architecture)) if hidden and not architecture.memory else 0
    dense = _FLOAT * sum(map(math.prod, pairwise((features, *hidden))))
    recurrent = _FLOAT * 3 * architecture.memory_size**2 if architecture.memory == "gru" else 0
    inputs = sum(math.prod(column.shape) for column in layout.columns.values())
    draws = learner.batch_size * learner.updates * min(settings.steps / settings.round_steps, 1)
    return {
        "student.hidden": _Need(_ON_DEVICE * dense, _ON_HOST * dense),
        "student.memory_size": _Need(_ON_DEVICE * recurrent, _ON_HOST * recurrent),
        "learner.batch_size": _Need(_FLOAT * learner.batch_size * (inputs + sum(hidden))),
        "learner.updates": _Need(_INDEX * draws),
        "learner.buffer_size": _need_of_buffer(settings, architecture),
    }


def _need_of_buffer(settings: Settings, architecture: Architecture) -> _Need:
    plain, packed = _FLOAT, 0.0  # The bytes of a row. Frames of bytes are compressed, and need no room on a GPU.
    for column in architecture.input_layout.columns.values():
        if column.dtype == "uint8":
            packed += math.prod(column.shape) / _BEST_COMPRESSION
        else:
            plain += math.prod(column.shape) * column.dtype.itemsize
    capacity = settings.learner.buffer_size
    steps = min(STEPS_PER_LABEL * capacity, settings.steps) if architecture.memory else 0
    rows = steps + min(capacity, settings.steps, settings.most_queries or settings.label_budget or capacity)
    index_of_frames = _INDEX * capacity if packed else 0
    # A checkpoint copies the rows.
    return _Need(plain * rows, (plain + 2 * packed) * rows + index_of_frames + _TIMELINE_BYTES * steps)


def memory_limit() -> float:
    """Return the bytes that the machine, its container and `ulimit` allow this process."""
    limits = {resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)}
    limits |= {int(text) for file in _CONTAINER_LIMITS if file.exists() and (text := file.read_text()) != "max\n"}
    return min({os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *limits} - {resource.RLIM_INFINITY})
