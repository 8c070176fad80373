"""Run the ordinary rollout one step at a time, so that it can stop wherever the person does."""

from time import monotonic
from typing import Any

import numpy as np

from adapmen_ray.core.gated_policy import GatedPolicy, GatedStep
from adapmen_ray.core.messages import (
    TIMED_PARTS,
    Grant,
    PolicySnapshot,
    Rows,
    SampleBatch,
    add_up,
    history_of,
    join_rows,
    select_rows,
)
from adapmen_ray.core.threshold import EXPERT_DRIVES, histogram
from adapmen_ray.envs.batch import EnvBatch
from adapmen_ray.fleet.workers.runner import Runner
from adapmen_ray.plugins.human.measures import MINUTES
from adapmen_ray.plugins.human.pending import PendingLabels
from adapmen_ray.plugins.human.person import NoAnswerYet, Person

_REPORT_SECONDS = 3


class PersonRunner(Runner):
    """This runner also holds labels back for a moment, and lets the person practise."""

    def __init__(
        self, envs: EnvBatch, gated: GatedPolicy, actor: int, person: Person, frames_per_second: float
    ) -> None:
        super().__init__(envs, gated, actor)
        self._person, self._pending = person, PendingLabels(frames_per_second)
        self._most_answers = _REPORT_SECONDS * frames_per_second
        self._no_labels: Rows = {}
        self._no_steps: Rows = {}
        self._notice.is_due = False

    def sample(self, snapshot: PolicySnapshot, steps: int, grant: Grant | None = None) -> SampleBatch:
        """Take up to this many steps. A request for none hands over every label that is still held."""
        taken, answers, deadline = list[SampleBatch](), 0, monotonic() + _REPORT_SECONDS
        try:
            while len(taken) < steps and answers < self._most_answers and monotonic() < deadline:
                if not self._person.practise(self.envs):
                    taken.append(self._step(snapshot))
                    answers += self._person.is_engaged
        except NoAnswerYet:
            pass
        self._person.check_in()
        self._discard()
        labels = self._pending.release(everything=not steps or self._person.instructions.away)
        self._person.held = self._pending.last_size
        return self._join(taken, labels, snapshot.version)

    def salvage(self, snapshot: PolicySnapshot) -> None:
        """Keep nothing of a step that was cut off, since a person's label must first be held for a discard."""

    def _step(self, snapshot: PolicySnapshot) -> SampleBatch:
        self.begin_request()
        records, seconds = self._take_steps(1, None)
        batch = self._summarise(records, seconds, snapshot)
        self._no_labels, self._no_steps = (select_rows(rows, slice(0)) for rows in (batch.labels, batch.every_step))
        self._person.after_step(None if batch.episodes else _as_shown(records[0].gated))
        label = batch.labels if len(batch.labels["action"]) else None
        self._pending.add_step(label, self._person.is_engaged, self._person.is_touching)
        self._discard()
        return batch

    def _discard(self) -> None:
        if self._person.instructions.idle:
            self._pending.discard_untouched()
        if count := self._person.instructions.discards:
            self._person.report_discard(sum(self._pending.discard_last() for _ in range(count)))
        self._person.held = self._pending.last_size

    def _join(self, batches: list[SampleBatch], labels: list[Rows], version: int) -> SampleBatch:
        person_seconds = 0.0
        if batches or labels:  # An empty batch never reaches the learner.
            person_seconds, self._person.seconds = self._person.seconds, 0
        return SampleBatch(
            version=version,
            steps=len(batches),
            queries=sum(batch.queries for batch in batches),
            takeovers=sum(batch.takeovers for batch in batches),
            gap_counts=sum((batch.gap_counts for batch in batches), histogram(np.zeros(0))),
            labels=join_rows([self._no_labels, *labels]),
            episodes=[episode for batch in batches for episode in batch.episodes],
            seconds={name: sum((batch.seconds[name] for batch in batches), 0.0) for name in TIMED_PARTS},
            every_step=join_rows([self._no_steps, *(batch.every_step for batch in batches)]),
            history=history_of(batches),
            sums=add_up(batch.sums for batch in batches) | {MINUTES: person_seconds / 60},
        )


def _as_shown(gated: GatedStep) -> dict[str, Any]:
    """Return what the console shows of a step."""
    step = gated.step
    return {
        "student": step.student_actions[0].ravel().tolist(),
        "person": gated.answer.actions[0].ravel().tolist() if gated.answer.given[0] else None,
        "takeover": bool(gated.takeovers[0]),
        "gap": float(gated.scores[0]),
        "p": None if step.p == EXPERT_DRIVES else step.p,
    }
