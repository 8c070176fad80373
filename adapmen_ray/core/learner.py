"""This is the learning half of Algorithm 1: train the student on the buffer, then update p."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from numbers import Real
from typing import Any

import numpy as np
import torch

from adapmen_ray import migrations
from adapmen_ray.budget.pace import LabelPace
from adapmen_ray.core.messages import (
    RETRACTIONS,
    PolicySnapshot,
    Rows,
    SampleBatch,
    derived_of,
    history_of,
    join_rows,
    prefixed,
    section,
    select_rows,
)
from adapmen_ray.core.method import Feedback, Method
from adapmen_ray.core.pacing import Pacing
from adapmen_ray.core.threshold import EXPERT_DRIVES, Threshold
from adapmen_ray.errors import AdapMenError, blaming
from adapmen_ray.students.architecture import Architecture

FINAL_RATE = 0.05
COUNTS = ("env_steps", "expert_queries", "takeovers", "labels", "updates", "round")


class Learner:
    """The learner turns the fleet's sample batches into the next policy snapshot."""

    def __init__(self, method: Method, architecture: Architecture, device: torch.device, pacing: Pacing) -> None:
        self._settings, self._method, self._pacing = method.settings, method, pacing
        with torch.random.fork_rng(devices=[]), self._blaming_the_trainer():
            torch.manual_seed(self._settings.seed)
            self.trainer = method.trainer(self._settings, method.options, architecture, device)
        self.restart_threshold()
        self.counts = dict.fromkeys(COUNTS, 0)
        self._labels = LabelPace(self._settings, method.ask_rule_in_use is not None, method.labels_every_query)

    def restart_threshold(self) -> None:
        """Forget p and the recent scores."""
        self.threshold = Threshold(self._settings.threshold, self._method.p_before_learning())

    def snapshot(self) -> PolicySnapshot:
        return PolicySnapshot(
            version=self.counts["round"],
            p=self.threshold.p,
            graph=self.trainer.graph,
            weights=self.trainer.student.weights(),
            extras=self._method.snapshot_extras(self.trainer),
            label_probability=self._labels.probability(self.counts),
        )

    def learn(
        self, batches: Sequence[SampleBatch], write_labels: Callable[[Rows], None] | None = None
    ) -> dict[str, Any]:
        """Learn one round, and return its metrics with the counts so far. Its labels are written first."""
        before = dict(self.counts)
        method_metrics = self._store(batches, write_labels)
        self.counts["round"] += 1  # The round stands, even if its update has to be dropped.
        self.threshold.observe(batches)
        self._pacing.observe(batches)
        delta, self.gap_counts = self.threshold.delta, self.threshold.gap_counts
        updates, loss, error = self._pacing.updates_due(before, self.counts), math.nan, math.nan
        if updates and len(self.trainer.labels):
            # A generator for each round leaves no random state to checkpoint.
            generator = np.random.default_rng([self._settings.seed, before["round"]])
            with self._blaming_the_trainer():
                loss = self.trainer.train(updates, self._decay(), generator)
                error = self.trainer.buffer_error(generator)
            self.counts["updates"] += updates
            self._update_p(error)
        elif updates and self.threshold.p != EXPERT_DRIVES:  # A first p that never fires would otherwise stay.
            self._update_p(0)
        lag = before["round"] - min(batch.version for batch in batches)
        measured = {"delta": delta, "epsilon_b": error, "p": self.threshold.p, "loss": loss, "policy_lag": lag}
        return self.counts | measured | method_metrics

    def _store(self, batches: Sequence[SampleBatch], write_labels: Callable[[Rows], None] | None) -> dict[str, float]:
        labels = join_rows([batch.labels for batch in batches])
        labels = select_rows(labels, slice(self._labels.room(self.counts)))
        if write_labels:
            write_labels(labels)
        self.counts["labels"] += len(labels["action"])
        for batch in batches:
            self.counts["env_steps"] += batch.steps
            self.counts["expert_queries"] += batch.queries
            self.counts["takeovers"] += batch.takeovers
        with self._blaming_the_trainer():
            if derived := derived_of(batches):
                self.trainer.store_derived(derived)
            if any(RETRACTIONS in batch.sums for batch in batches):
                self.trainer.drop_derived()
            metrics = self.trainer.store(self.trainer.link_to_history(labels, history_of(batches)), batches)
            return metrics | self.trainer.judge_newest(len(labels["action"]))

    def _blaming_the_trainer(self) -> AbstractContextManager[None]:
        return blaming(f"The trainer of method={self._settings.method}")

    def _update_p(self, buffer_error: float) -> None:
        rate = self._labels.affordable_rate(self.counts)
        culprit = f"The rule of method={self._settings.method}"
        with blaming(culprit):
            p = self._method.rule(Feedback(self._pacing.progress(self.counts), buffer_error, rate, self.threshold))
        if not isinstance(p, Real) or math.isnan(p):
            raise AdapMenError(f"{culprit} gave {p!r:.60}. Return the next p as a number.")
        self.threshold.move_to(float(p))

    def _decay(self) -> float:
        """Return the share of the learning rate that is left."""
        last_share = self._settings.learner.decay
        if not last_share:
            return 1
        return min(max((1 - self._pacing.progress(self.counts)) / last_share, FINAL_RATE), 1)

    def state(self) -> Rows:
        """Return everything that training depends on, as named arrays."""
        counts = prefixed("counts", {name: np.array(value) for name, value in self.counts.items()})
        threshold = prefixed("threshold", {"p": np.array(self.threshold.p), "window": self.threshold.window.copy()})
        return counts | threshold | self._pacing.state() | self.trainer.state()

    def restore(self, state: Rows) -> None:
        self.trainer.restore(migrations.learner_state(state))
        self.counts = {name: int(value) for name, value in section(state, "counts").items()}
        self.threshold.p, self.threshold.window = float(state["threshold/p"]), state["threshold/window"]
        self._pacing.restore(state)
