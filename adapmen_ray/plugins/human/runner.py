"""Run the ordinary rollout one step at a time, so that it can stop wherever the person does."""

import contextlib
from dataclasses import replace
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
    Sums,
    add_up,
    history_of,
    join_rows,
    select_rows,
)
from adapmen_ray.core.threshold import EXPERT_DRIVES, histogram
from adapmen_ray.envs.batch import EnvBatch
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.journal_writer import JournalWriter
from adapmen_ray.fleet.workers.runner import Runner
from adapmen_ray.plugins.human.measures import MINUTES, STOPS
from adapmen_ray.plugins.human.pending import PendingLabels
from adapmen_ray.plugins.human.person import NoAnswerYet, Person
from adapmen_ray.runs.journal import Entry

_REPORT_SECONDS = 3


class PersonRunner(Runner):
    """This runner also holds labels back for a moment, and lets the person practise.

    Each label is in the journal from its step until it is stored or discarded.
    """

    def __init__(
        self,
        envs: EnvBatch,
        gated: GatedPolicy,
        actor: int,
        journal: JournalWriter | None,
        person: Person,
        frames_per_second: float,
    ) -> None:
        super().__init__(envs, gated, actor)  # Its own use of a journal could not take a label back.
        self._person, self._pending, self._held_journal = person, PendingLabels(frames_per_second), journal
        self._most_answers = _REPORT_SECONDS * frames_per_second
        self._taken: list[SampleBatch] = []  # A batch for each step since the last report.
        self._no_labels: Rows = {}
        self._no_steps: Rows = {}
        self._has_stepped = self.is_finished = self._notice.is_due = False

    def sample(self, snapshot: PolicySnapshot, steps: int, grant: Grant | None = None) -> SampleBatch:
        """Take up to this many steps. Once the session is finished, hand over every label that is still held."""
        person, answers, deadline = self._person, 0, monotonic() + _REPORT_SECONDS
        with contextlib.suppress(NoAnswerYet):
            while len(self._taken) < steps and answers < self._most_answers and monotonic() < deadline:
                if not person.practise(self.envs):
                    self._hold(self._step(snapshot))
                    answers += person.is_engaged
                if person.instructions.discards:
                    break
        person.check_in()
        if person.instructions.finished:
            self.is_finished = True
            return self.last_batch(snapshot, can_step=True)
        self._discard()
        return self._report(self._pending.release(everything=person.instructions.away), snapshot.version, {})

    def last_batch(self, snapshot: PolicySnapshot, can_step: bool) -> SampleBatch:
        """Return all that is left once the console takes no more answers. It may still have one for us."""
        with contextlib.suppress(AdapMenError):  # Neither a missing answer nor a lost console may cost the others.
            if can_step and self._person.is_awaited:
                self._hold(self._step(snapshot))
        with contextlib.suppress(AdapMenError):
            self._person.check_in()
            self._discard()
        sums: Sums = {STOPS: 1} if self._has_stepped else {}
        self._has_stepped = False
        return self._report(self._pending.release(everything=True), snapshot.version, sums)

    def salvage(self, snapshot: PolicySnapshot) -> None:
        """Hold the answer to a step that was cut off, for `last_batch`."""
        if batch := super().salvage(snapshot):
            self._hold(batch)

    def _step(self, snapshot: PolicySnapshot) -> SampleBatch:
        self.begin_request()
        records, seconds = self._take_steps(1, None)
        batch = self._summarise(records, seconds, snapshot)
        self._person.after_step(None if batch.episodes else _as_shown(records[0].gated))
        return batch

    def _hold(self, step: SampleBatch) -> None:
        self._taken.append(step)
        self._has_stepped = True
        self._no_labels, self._no_steps = (select_rows(rows, slice(0)) for rows in (step.labels, step.every_step))
        label = step.labels if len(step.labels["action"]) else None
        self._pending.add_step(label, self._person.is_engaged, self._person.is_touching)
        self._person.held = self._pending.last_size
        if label or step.history:
            self._note(replace(step, sums={MINUTES: self._person.seconds / 60}))

    def _discard(self) -> None:
        if self._person.instructions.idle:
            self._pending.discard_untouched()
        if count := self._person.instructions.discards:
            self._person.report_discard(sum(self._pending.discard_last() for _ in range(count)))

    def _report(self, labels: list[Rows], version: int, sums: Sums) -> SampleBatch:
        """Make the batch for the learner, and split the journal into a file for it and one for what is still held."""
        steps, self._taken, self._person.held = self._taken, [], self._pending.last_size
        if is_news := bool(steps or labels or sums):  # An empty batch never reaches the learner.
            sums, self._person.seconds = sums | {MINUTES: self._person.seconds / 60}, 0
        batch = self._join(steps, labels, version, sums)
        if journal := self._held_journal:
            outdated = journal.turn_over()
            if is_news:
                self._note(batch)
                batch = replace(batch, journal=journal.turn_over())
            if held := self._pending.labels:
                self._note(self._join([], held, version, {}))
            if outdated:
                journal.remove(outdated)
        return batch

    def _note(self, batch: SampleBatch) -> None:
        if self._held_journal:
            counts = batch.queries, batch.takeovers, batch.version, self.envs.next_episode
            sums = batch.sums | {STOPS: 1}  # The entry is only read if the session was cut off.
            self._held_journal.add(Entry(0, *counts, sums, batch.labels, history=batch.history))

    def _join(self, batches: list[SampleBatch], labels: list[Rows], version: int, sums: Sums) -> SampleBatch:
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
            sums=add_up(batch.sums for batch in batches) | sums,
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
