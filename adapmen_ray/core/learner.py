"""The learning half of Algorithm 1: train the student on the buffer, then update p."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from adapmen_ray.core import budget
from adapmen_ray.core.baselines.ensemble import Ensemble
from adapmen_ray.core.baselines.thrifty import Thrifty
from adapmen_ray.core.baselines.valuedice import ValueDICE
from adapmen_ray.core.imitation import Imitation
from adapmen_ray.core.messages import Broadcast, Chunk, Rows, join_rows, prefixed, section
from adapmen_ray.core.methods import METHODS, thins_labels
from adapmen_ray.core.student import Architecture
from adapmen_ray.core.threshold import EXPERT_DRIVES, Threshold
from adapmen_ray.settings.schema import Settings

FINAL_RATE = 0.05
COUNTS = ("env_steps", "expert_queries", "takeovers", "labels", "updates", "round")
_TRAINERS = {"imitation": Imitation, "ensemble": Ensemble, "thrifty": Thrifty, "valuedice": ValueDICE}


class Learner:
    def __init__(self, settings: Settings, architecture: Architecture, device: torch.device) -> None:
        self._settings, self._method = settings, METHODS[settings.method]
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            self.trainer = _TRAINERS[self._method.trainer](settings, architecture, device)
        self.threshold = Threshold(settings.threshold, expert_starts=self._method.rule is not None)
        self.counts = dict.fromkeys(COUNTS, 0)
        self._owed_updates = 0

    def broadcast(self) -> Broadcast:
        rate = self._label_rate() if thins_labels(self._settings) else None
        weights, extras = self.trainer.student.weights(), self.trainer.extras()
        keep = 1 if rate is None else rate
        return Broadcast(self.counts["round"], self.threshold.p, weights, extras, keep, self.threshold.slope)

    def learn(self, chunks: Sequence[Chunk], keep: Callable[[Rows], None] | None = None) -> dict[str, Any]:
        """One round. `keep` gets its labels before any training. Returns its figures, and the run's counts so far."""
        updates = self._updates_due(sum(chunk.steps for chunk in chunks))
        figures = {"policy_lag": max(self.counts["round"] - chunk.version for chunk in chunks)}
        extra_figures = self._store(chunks, keep)
        if self._settings.has_person:
            updates = self._pace_for_a_person(updates, any(len(chunk.labels["action"]) for chunk in chunks))
        self.threshold.observe(chunks)
        delta, self.gap_counts = self.threshold.delta, self.threshold.gap_counts
        loss = error = math.nan
        if updates and len(self.trainer.labels):
            # A generator for each round leaves no random state to checkpoint.
            generator = np.random.default_rng([self._settings.seed, self.counts["round"]])
            loss = self.trainer.train(updates, self._decay(), generator)
            error = self.trainer.buffer_error(generator)
            self.counts["updates"] += updates
            self._update_p(error)
        elif updates and self.threshold.p != EXPERT_DRIVES:  # A first p that never fires would otherwise stay.
            self._update_p(0)
        self.counts["round"] += 1
        measured = {"delta": delta, "epsilon_b": error, "p": self.threshold.p, "loss": loss}
        return {**self.counts, **measured, **figures, **extra_figures}

    def _updates_due(self, new_steps: int) -> int:
        """Updates follow the fleet's steps, however the rounds happen to be cut."""
        learner, seen = self._settings.learner, self.counts["env_steps"]
        if seen + new_steps < learner.start:
            return 0
        before, after = (steps * learner.updates // self._settings.round_steps for steps in (seen, seen + new_steps))
        return after - before

    def _pace_for_a_person(self, due: int, has_new_labels: bool) -> int:
        """Their labels come seconds after their steps, and a long round would keep the next ones off the disk."""
        full_round = self._settings.learner.updates
        self._owed_updates += due
        if self._progress() >= 1:
            updates = max(self._owed_updates, full_round * has_new_labels)
        elif self.counts["env_steps"] < self._settings.round_steps:
            updates = 0  # They drive a whole first round, however short their chunks are.
        else:
            updates = min(self._owed_updates, full_round)
        if len(self.trainer.labels):
            self._owed_updates = max(self._owed_updates - updates, 0)
        return updates

    def _store(self, chunks: Sequence[Chunk], keep: Callable[[Rows], None] | None) -> dict[str, float]:
        room = None if self._settings.has_person else budget.labels_left(self._settings, self.counts["labels"])
        labels = {name: values[:room] for name, values in join_rows([chunk.labels for chunk in chunks]).items()}
        if keep:
            keep(labels)
        self.counts["labels"] += len(labels["action"])
        for chunk in chunks:
            self.counts["env_steps"] += chunk.steps
            self.counts["expert_queries"] += chunk.queries
            self.counts["takeovers"] += chunk.takeovers
        return self.trainer.store(labels, chunks)

    def _update_p(self, buffer_error: float) -> None:
        rate = None if thins_labels(self._settings) else self._label_rate()
        if self._method.rule is None:
            self.threshold.update(buffer_error, rate)
        else:
            self.threshold.move_to(self._method.rule(self._settings, self._progress(), rate, self.gap_counts))

    def _label_rate(self) -> float | None:
        return budget.label_rate(self._settings, self.counts["env_steps"], self.counts["labels"])

    def _progress(self) -> float:
        return budget.steps_used(self._settings, self.counts) / self._settings.steps

    def _decay(self) -> float:
        last_share = self._settings.learner.decay
        return min(max((1 - self._progress()) / last_share, FINAL_RATE), 1) if last_share else 1

    def state(self) -> Rows:
        """Everything that training depends on, as named arrays."""
        counts = prefixed("counts", {name: np.array(value) for name, value in self.counts.items()})
        threshold = {name: np.array(getattr(self.threshold, name)) for name in ("p", "window", "slope_sums")}
        return (
            counts
            | prefixed("threshold", threshold)
            | {"owed_updates": np.array(self._owed_updates)}
            | self.trainer.state()
        )

    def restore(self, state: Rows) -> None:
        self.counts = {name: int(value) for name, value in section(state, "counts").items()}
        self.threshold.p, self.threshold.window = float(state["threshold/p"]), state["threshold/window"]
        self.threshold.slope_sums = state["threshold/slope_sums"].copy()
        self._owed_updates = int(state.get("owed_updates", 0))
        self.trainer.restore(state)
