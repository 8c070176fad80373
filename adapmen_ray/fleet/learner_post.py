"""What the learner actor holds: the learner, its device and the way to the label files."""

import contextlib
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from adapmen_ray.core.messages import Broadcast, Chunk, Episode, Rows
from adapmen_ray.core.student import Architecture
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.hosts import Host
from adapmen_ray.fleet.parcel import Parcel, ParcelLostError
from adapmen_ray.fleet.placement import on_node
from adapmen_ray.runs.journal import Journal, note_on
from adapmen_ray.settings.schema import Settings

if TYPE_CHECKING:
    import torch

CHECKPOINT_SECONDS = 15
_CHECKPOINT_BYTES_PER_SECOND = 4_000_000  # A large buffer is saved less often.
_WORK_PER_THREAD = 20_000_000  # Parameters times batch size. Below this, another thread only adds waiting.


@dataclass(frozen=True)
class Round:
    figures: dict[str, Any]
    episodes: list[Episode]
    gap_counts: np.ndarray
    broadcast: Parcel[Broadcast]
    checkpoint: Parcel[Rows] | None  # When one is due.
    person_seconds: float


class LearnerPost:
    """The driver imports this module, so torch is imported only once the actor exists."""

    def __init__(self, settings: Settings, on_ray: bool) -> None:
        self._on_ray = on_ray
        self._last_round_end: float | None = None
        self._next_checkpoint = -math.inf
        self._device, self._device_note = _choose_device(settings.learner.device, on_ray)

    def build(
        self, settings: Settings, architecture: Architecture, labels: Path | None, driver_node: str | None
    ) -> str:
        """Returns the words that say where the learner runs."""
        from adapmen_ray.core.learner import Learner

        self._learner = Learner(settings, architecture, self._device)
        work = (
            sum(weight.numel() for weight in self._learner.trainer.student.parameters()) * settings.learner.batch_size
        )
        self._threads = max(1, min(_spare_cores(settings.actors, self._on_ray), 1 + work // _WORK_PER_THREAD))
        self._writer: Host | None = None
        if labels is not None:
            # The run folder is on the driver's disk, which a GPU node may not share.
            elsewhere = driver_node is not None and driver_node != _this_node()
            self._writer = Host("The label writer", "LabelActor", on_node(str(driver_node)) if elsewhere else None)
            self._writer.create(Journal, labels).result()
        return self._device_note

    def broadcast(self) -> Parcel[Broadcast]:
        return Parcel(self._learner.broadcast(), self._on_ray)

    def learn(self, parcels: list[Parcel[Chunk]]) -> Round | None:
        """None if every chunk was lost with its actor."""
        started, chunks = perf_counter(), []
        for parcel in parcels:
            with contextlib.suppress(ParcelLostError):
                chunks.append(parcel.open())
        return self._learn(chunks, partial(self._write, chunks) if self._writer else None, started) if chunks else None

    def relearn(self, chunk: Chunk) -> Round:
        """Repeat a round that is on disk already."""
        return self._learn([chunk], None, perf_counter())

    def _learn(self, chunks: list[Chunk], keep: Callable[[Rows], None] | None, started: float) -> Round:
        import torch

        self._writing, opened, threads = 0.0, perf_counter(), torch.get_num_threads()
        torch.set_num_threads(self._threads)
        try:
            figures = self._learner.learn(chunks, keep)
        finally:
            torch.set_num_threads(threads)
        learning = perf_counter() - opened - self._writing
        broadcast, checkpoint = self.broadcast(), self._checkpoint_if_due()
        seconds = {name: sum(chunk.seconds[name] for chunk in chunks) for name in chunks[0].seconds}
        seconds |= {"learning": learning, "learner_transport": perf_counter() - started - learning}
        seconds["learner_waiting"] = started - (self._last_round_end or started)
        self._last_round_end = perf_counter()
        figures |= {f"seconds_{name}": value for name, value in seconds.items()}
        episodes = [episode for chunk in chunks for episode in chunk.episodes]
        person_seconds = sum(chunk.person_seconds for chunk in chunks)
        return Round(figures, episodes, self._learner.gap_counts, broadcast, checkpoint, person_seconds)

    def _checkpoint_if_due(self) -> Parcel[Rows] | None:
        if self._writer is None or perf_counter() < self._next_checkpoint:
            return None
        state = self.state()
        size = sum(values.nbytes for values in state.values())
        self._next_checkpoint = perf_counter() + max(CHECKPOINT_SECONDS, size / _CHECKPOINT_BYTES_PER_SECOND)
        return Parcel(state, self._on_ray)

    def _write(self, chunks: list[Chunk], labels: Rows) -> None:
        assert self._writer is not None
        started = perf_counter()
        self._writer.call("write", self._learner.counts["round"] + 1, labels, note_on(chunks)).result()
        self._writing = perf_counter() - started

    def progress(self) -> tuple[int, int]:
        return self._learner.counts["round"], self._learner.counts["env_steps"]

    def state(self) -> Rows:
        return self._learner.state()

    def restore(self, state: Rows) -> None:
        self._learner.restore(state)

    def close(self) -> None:
        """Nothing is left open between rounds."""


def _choose_device(wanted: str, on_ray: bool) -> tuple["torch.device", str]:
    import torch

    placed_on_gpu = False
    if on_ray:
        import ray

        placed_on_gpu = bool(ray.get_gpu_ids())
    if wanted != "cpu" and (placed_on_gpu or not on_ray) and torch.cuda.is_available():
        return torch.device("cuda"), f"GPU ({torch.cuda.get_device_name()})"
    if wanted == "gpu":
        raise AdapMenError("learner.device=gpu, but torch finds no CUDA device. Install a CUDA build, or use `auto`.")
    return torch.device(
        "cpu"
    ), "CPU (it was placed on a GPU, but torch finds no CUDA device)" if placed_on_gpu else "CPU"


def _this_node() -> str:
    import ray

    return ray.get_runtime_context().get_node_id()


def _spare_cores(actors: int, on_ray: bool) -> int:
    import torch

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # The threads of a convolution spin while they wait for each other. If they fill the machine, any other busy
    # process makes them ten times slower.
    most = cores // 2
    if not on_ray:
        return min(most, torch.get_num_threads())
    import ray

    # On a cluster, assume that rollout actors fill every node in the same proportion.
    return min(most, int(cores * (1 - actors / max(ray.cluster_resources().get("CPU", 1), 1))))
