"""Run the ordinary rollout one step at a time, so that it can stop wherever the person does."""

import contextlib
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.budget.spending import Grant
from adapmen_ray.core.messages import (
    TIMED_PARTS,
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
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.lookup import ExpertSource
from adapmen_ray.fleet.actors import Actor
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.workers.rollout import RolloutWorker
from adapmen_ray.plugins.human.controls import controls_of
from adapmen_ray.plugins.human.gates import HelpGate, OperatorGate
from adapmen_ray.plugins.human.measures import MINUTES, STOPS
from adapmen_ray.plugins.human.pending import PendingLabels
from adapmen_ray.plugins.human.person import NoAnswerYet, Person
from adapmen_ray.plugins.human.server import Console
from adapmen_ray.rollout.records import Record
from adapmen_ray.runs.journal import Entry

_REPORT_SECONDS = 3


class PersonStatus(NamedTuple):
    """This tells the schedule whether an actor has the person's attention, and whether they are done."""

    is_engaged: bool
    is_finished: bool


def worker_for_a_person(
    console: Actor[Console], source: ExpertSource, job: Job, index: int, first_episode: int = 0
) -> RolloutWorker:
    """Make a rollout actor whose expert is at the console. `source` has the Q to gate with, if there is one."""
    person = Person(console, index)
    job = job.changed(expert=replace(source, expert=person))
    worker = RolloutWorker(job, index, first_episode, partial(PersonSampler, person))
    # A fitted Q may gate a person, but their choices are the labels. An answer that has not come is no failure.
    worker.expert.has_shortfalls, worker.expert.tolerated_failures = False, None
    return worker


class PersonSampler:
    """This also holds labels back for a moment, and lets the person practise.

    Each label is in the journal from its step until it is stored or discarded.
    """

    def __init__(self, person: Person, worker: RolloutWorker) -> None:
        method, rate = worker.recipe.method(), worker.inspect(controls_of).frames_per_second
        gates: dict[str | None, Any] = {  # Where a method's gate stands in for a person, the real one takes its place.
            OperatorGate.name: partial(OperatorGate, person=person, counter=worker.expert),
            HelpGate.name: partial(HelpGate, person=person, shortest_takeover=round(rate)),
        }
        method.gate = gates.get(worker.recipe.gate.gate_name, method.gate)
        worker.label_watch = None  # Nobody gives the same answer twice.
        self._batches = worker.open_rollout(method, render_mode="rgb_array")
        self._rollout, self._journal = self._batches.rollout, worker.open_journal()
        self._person, self._pending, self._most_answers = person, PendingLabels(rate), _REPORT_SECONDS * rate
        self._taken: list[SampleBatch] = []  # A batch for each step since the last report.
        self._no_labels: Rows = {}
        self._no_steps: Rows = {}
        self._has_stepped, self._is_finished, self.queries_spent = False, False, 0

    @property
    def status(self) -> PersonStatus:
        return PersonStatus(self._person.is_engaged, self._is_finished)

    def receive(self, snapshot: PolicySnapshot) -> None:
        self._rollout.receive(replace(snapshot, label_probability=1))  # A person's label is never dropped for a budget.

    def sample(self, steps: int, grant: Grant) -> SampleBatch:
        """Take up to this many steps. Once the session is finished, hand over every label that is still held."""
        person, answers, deadline = self._person, 0, monotonic() + _REPORT_SECONDS
        self._rollout.begin_episodes()
        with contextlib.suppress(NoAnswerYet):
            while len(self._taken) < steps and answers < self._most_answers and monotonic() < deadline:
                if not person.practise(self._rollout.envs):
                    self._hold(self._step())
                    answers += person.is_engaged
                if person.instructions.discards:
                    break
        person.check_in()
        if person.instructions.finished:
            self._is_finished = True
            return self._last_batch()
        self._discard()
        return self._report(self._pending.release(everything=person.instructions.away), {})

    def _last_batch(self) -> SampleBatch:
        """Return all that is left once the console takes no more answers. It may still have one for us."""
        with contextlib.suppress(AdapMenError):  # Neither a missing answer nor a lost console may cost the others.
            if self._rollout.envs.is_under_way and self._person.is_awaited:
                self._hold(self._step())
        with contextlib.suppress(AdapMenError):
            self._person.check_in()
            self._discard()
        sums: Sums = {STOPS: 1} if self._has_stepped else {}
        self._has_stepped = False
        return self._report(self._pending.release(everything=True), sums)

    def salvage(self) -> None:
        """Hold the answer to a step that was cut off, for `wind_up`."""
        if batch := self._batches.salvage():
            self._hold(batch)

    def wind_up(self) -> tuple[SampleBatch | None, int]:
        """Give up the labels that are held for a discard."""
        with contextlib.suppress(AdapMenError):  # The console may be what has failed.
            self._person.stop()
        return last if STOPS in (last := self._last_batch()).sums else None, 0

    def _step(self) -> SampleBatch:
        self._rollout.begin_request()
        seconds, (record,) = self._rollout.take_steps(1), self._rollout.records
        batch = self._batches.take(seconds)
        self._person.after_step(None if batch.episodes else _as_shown(record))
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

    def _report(self, labels: list[Rows], sums: Sums) -> SampleBatch:
        """Make the batch for the learner, and split the journal into a file for it and one for what is still held."""
        steps, self._taken, self._person.held = self._taken, [], self._pending.last_size
        if is_news := bool(steps or labels or sums):  # An empty batch never reaches the learner.
            sums, self._person.seconds = sums | {MINUTES: self._person.seconds / 60}, 0
        batch = self._join(steps, labels, sums)
        if journal := self._journal:
            outdated = journal.turn_over()
            if is_news:
                self._note(batch)
                batch = replace(batch, journal=journal.turn_over())
            if held := self._pending.labels:
                self._note(self._join([], held, {}))
            if outdated:
                journal.remove(outdated)
        return batch

    def _note(self, batch: SampleBatch) -> None:
        if self._journal:
            counts = batch.queries, batch.takeovers, batch.version, self._rollout.envs.next_episode
            sums = batch.sums | {STOPS: 1}  # The entry is only read if the session was cut off.
            self._journal.add(Entry(0, *counts, sums, batch.labels, history=batch.history))

    def _join(self, batches: list[SampleBatch], labels: list[Rows], sums: Sums) -> SampleBatch:
        return SampleBatch(
            version=self._rollout.snapshot.version,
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


def _as_shown(record: Record) -> dict[str, Any]:
    """Return what the console shows of a step."""
    step, decided = record.step, record.decided
    return {
        "student": step.student_actions[0].ravel().tolist(),
        "person": decided.answer.actions[0].ravel().tolist() if decided.answer.given[0] else None,
        "takeover": bool(decided.takeovers[0]),
        "gap": float(decided.scores[0]),
        "p": None if step.p == EXPERT_DRIVES else step.p,
    }
