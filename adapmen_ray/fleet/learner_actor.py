"""The learner actor holds the learner, its device and the way to the run folder."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from adapmen_ray.core.messages import (
    ALL_TIMED_PARTS,
    DERIVED_LABELS,
    Episode,
    PolicySnapshot,
    Rows,
    SampleBatch,
    Sums,
    add_up,
    derived_of,
    history_of,
)
from adapmen_ray.core.pacing import Pacing
from adapmen_ray.fleet.actors import Actor
from adapmen_ray.fleet.devices import DeviceNotes, choose_device, threads_for
from adapmen_ray.fleet.objects import ObjectHandle, ObjectLostError
from adapmen_ray.fleet.placement import on_node, this_node
from adapmen_ray.recipe import Recipe
from adapmen_ray.runs.checkpoints import LearnerStore
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.label_log import LOST_LABELS, note_on
from adapmen_ray.settings.schema import Settings
from adapmen_ray.students.familiar import Familiar
from adapmen_ray.students.graph import Weights

CHECKPOINT_SECONDS = 15
_CHECKPOINT_BYTES_PER_SECOND = 4_000_000  # A large buffer is saved less often.


@dataclass(frozen=True)
class RoundResult:
    """This is what the driver learns of a round. It holds no rows."""

    metrics: dict[str, Any]
    sums: Sums
    episodes: list[Episode]
    gap_counts: np.ndarray
    snapshot: ObjectHandle[PolicySnapshot]
    has_checkpoint: bool  # One was taken, and waits for `write_checkpoint`.
    familiar: Familiar | None = None  # With a checkpoint, since the student is saved then too.


class LearnerActor:
    """The driver imports this module, so torch is imported only once the actor exists."""

    def __init__(self, settings: Settings) -> None:
        self._on_ray = settings.actors > 0
        self._last_round_end: float | None = None
        self._checkpoint: Rows | None = None
        self._next_checkpoint = -math.inf
        self._store: Actor[LearnerStore] | None = None
        self._familiar: tuple[int, Familiar | None] = 0, None  # With the count of labels that it is for.
        self._device = choose_device(settings.learner.device, self._on_ray)

    def build(self, recipe: Recipe, pacing: Pacing, first_weights: Weights | None) -> DeviceNotes:
        from adapmen_ray.core.footprint import check_fits
        from adapmen_ray.core.learner import Learner

        settings = recipe.settings
        check_fits(settings, recipe.architecture, self._device.device)
        self._learner = Learner(recipe.method(), recipe.architecture, self._device.device, pacing)
        if first_weights:
            self._learner.trainer.network_set.start_from(first_weights, settings.student.init)
        parameters = sum(weight.numel() for weight in self._learner.trainer.student.parameters())
        self._threads = threads_for(parameters * settings.learner.batch_size, settings.actors)
        return self._device.notes

    def open_folder(self, folder: RunFolder, node: str | None) -> list[str]:
        """Go back to the folder's newest checkpoint, and return any warnings. A GPU node may not share its disk."""
        is_elsewhere = node is not None and node != this_node()
        self._store = Actor("The label writer", "LabelActor", on_node(str(node)) if is_elsewhere else None)
        self._store.create(LearnerStore, folder).result()
        state, warnings = self._store.call(LearnerStore.read_checkpoint).result()
        if state:
            self._learner.restore(state)
        self._stored_rounds = self._store.call(LearnerStore.stored_rounds).result()
        return warnings

    def repeat_stored_round(self) -> RoundResult | None:
        """Learn the next round that is on disk and in no checkpoint, or return None if there is none."""
        counts = self._learner.counts
        while self._store and counts["round"] < self._stored_rounds:
            batch = self._store.call(LearnerStore.read_round, counts["round"] + 1).result()
            counts["labels"] += int(batch.sums.get(LOST_LABELS, 0))  # They were paid for.
            if batch.labels:
                return self._learn([batch], None, perf_counter())
            # Every label file is lost, so there is nothing to learn from, and only the counts go on.
            added = {
                "round": 1,
                "env_steps": batch.steps,
                "expert_queries": batch.queries,
                "takeovers": batch.takeovers,
            }
            counts |= {name: counts[name] + count for name, count in added.items()}
        return None

    def learn(self, handles: list[ObjectHandle[SampleBatch]], orphans: Sequence[str] = ()) -> RoundResult | None:
        """Learn one round from these batches and journal files, or return None if none of them is left."""
        started, batches = perf_counter(), []
        for handle in handles:
            with contextlib.suppress(ObjectLostError):
                batches.append(handle.open())
        if self._store and (names := sorted(set(orphans).difference(batch.journal for batch in batches))):
            batches = self._store.call(LearnerStore.read_journal, names).result() + batches
        if not batches:
            return None
        return self._learn(batches, partial(self._write_labels, batches) if self._store else None, started)

    def _learn(self, batches: list[SampleBatch], write: Callable[[Rows], None] | None, started: float) -> RoundResult:
        import torch

        self._writing_seconds, opened, threads = 0.0, perf_counter(), torch.get_num_threads()
        torch.set_num_threads(self._threads)
        try:
            metrics = self._learner.learn(batches, write)
        finally:
            torch.set_num_threads(threads)
        learning = perf_counter() - opened - self._writing_seconds
        snapshot, has_checkpoint = self.snapshot(), write is not None and self._take_checkpoint_if_due()
        seconds = add_up([dict.fromkeys(ALL_TIMED_PARTS, 0.0), *(batch.seconds for batch in batches)])
        derived = ({DERIVED_LABELS: len(batch.derived["action"])} for batch in batches if batch.derived)
        seconds |= {"learning": learning, "learner_transport": perf_counter() - started - learning}
        seconds["learner_waiting"] = started - (self._last_round_end or started)
        self._last_round_end = perf_counter()
        return RoundResult(
            metrics=metrics | {f"seconds_{name}": value for name, value in seconds.items()},
            sums=add_up([*(batch.sums for batch in batches), *derived]),
            episodes=[episode for batch in batches for episode in batch.episodes],
            gap_counts=self._learner.gap_counts,
            snapshot=snapshot,
            has_checkpoint=has_checkpoint,
            familiar=self.familiar() if has_checkpoint else None,
        )

    def _write_labels(self, batches: list[SampleBatch], labels: Rows) -> None:
        assert self._store is not None
        started = perf_counter()
        number, files = self._learner.counts["round"] + 1, [batch.journal for batch in batches if batch.journal]
        self._store.call(
            LearnerStore.write_labels, number, labels, note_on(batches), history_of(batches), derived_of(batches), files
        ).result()
        self._writing_seconds = perf_counter() - started

    def _take_checkpoint_if_due(self) -> bool:
        is_due = self._checkpoint is None and perf_counter() >= self._next_checkpoint
        if is_due:
            self.take_checkpoint()
        return is_due

    def take_checkpoint(self) -> None:
        self._checkpoint = self.state()
        size = sum(values.nbytes for values in self._checkpoint.values())
        self._next_checkpoint = perf_counter() + max(CHECKPOINT_SECONDS, size / _CHECKPOINT_BYTES_PER_SECOND)

    def write_checkpoint(self) -> None:
        """Write the checkpoint. The driver saves the metrics first, so that no checkpoint is ahead of them."""
        state, self._checkpoint = self._checkpoint, None
        if state and self._store:
            self._store.call(LearnerStore.write_checkpoint, state).result()

    def snapshot(self) -> ObjectHandle[PolicySnapshot]:
        return ObjectHandle(self._learner.snapshot(), self._on_ray)

    def familiar(self) -> Familiar | None:
        """Describe the observations among the labels. That is done again only once there are new ones."""
        trainer = self._learner.trainer
        if self._familiar[0] != trainer.labels.added and len(trainer.labels):
            self._familiar = (
                trainer.labels.added,
                Familiar.fitted_to(trainer.sample_inputs(), trainer.architecture.input_layout),
            )
        return self._familiar[1]

    def counts(self) -> dict[str, int]:
        return dict(self._learner.counts)

    def restart_threshold(self) -> None:
        self._learner.restart_threshold()

    def set_student_weights(self, weights: Weights) -> None:
        self._learner.trainer.network_set.set_student_weights(weights)

    def state(self) -> Rows:
        return self._learner.state()

    def restore(self, state: Rows) -> None:
        self._learner.restore(state)
        self._familiar = 0, None

    def close(self) -> None:
        """Do nothing, since nothing is left open between rounds."""
