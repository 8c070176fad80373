"""The ordinary rollout, one step at a time, so that it can stop wherever the person does."""

from dataclasses import replace
from time import monotonic

import numpy as np

from adapmen_ray.core import gaps
from adapmen_ray.core.gates import Forward, GateParts
from adapmen_ray.core.messages import Broadcast, Chunk, Rows, join_rows
from adapmen_ray.envs.batch import EnvBatch
from adapmen_ray.experts.teacher import Teacher
from adapmen_ray.fleet.rollout import Rollout
from adapmen_ray.human.gates import WatchedGate
from adapmen_ray.human.holding import Holding
from adapmen_ray.human.person import NoAnswerYet, Person

_REPORT_SECONDS = 3
_PARTS = ("environment", "student", "expert", "gate")


class PersonRollout(Rollout):
    def __init__(
        self,
        envs: EnvBatch,
        parts: GateParts,
        teacher: Teacher,
        gate: WatchedGate,
        actor: int,
        person: Person,
        frames_per_second: float,
    ) -> None:
        super().__init__(envs, parts, teacher, gate, actor)
        self._watched, self._person, self._holding = gate, person, Holding(frames_per_second)
        self._most_answers = _REPORT_SECONDS * frames_per_second
        self._no_labels: Rows = {}
        self._no_steps: Rows = {}

    def sample(self, student: Forward, broadcast: Broadcast, steps: int) -> Chunk:
        """It may return fewer steps, or none. A request for none hands over every label that is still held."""
        broadcast = replace(broadcast, keep=1)  # A person's label is never thrown away to meet a budget.
        taken, answers, deadline = list[Chunk](), 0, monotonic() + _REPORT_SECONDS
        try:
            while len(taken) < steps and answers < self._most_answers and monotonic() < deadline:
                if not self._person.practise(self.envs):
                    taken.append(self._step(student, broadcast))
                    answers += self._person.is_engaged
        except NoAnswerYet:
            pass
        self._person.check_in()
        self._discard()
        labels = self._holding.release(everything=not steps or self._person.orders.away)
        self._person.held = self._holding.last_size
        return self._join(taken, labels, broadcast.version)

    def _step(self, student: Forward, broadcast: Broadcast) -> Chunk:
        chunk = super().sample(student, broadcast, 1)
        self._no_labels, self._no_steps = (
            {name: values[:0] for name, values in rows.items()} for rows in (chunk.labels, chunk.every_step)
        )
        self._person.after_step(None if chunk.episodes else self._watched.last)
        label = chunk.labels if len(chunk.labels["action"]) else None
        self._holding.add_step(label, self._person.is_engaged, self._person.is_touching)
        self._discard()
        return chunk

    def _discard(self) -> None:
        if self._person.orders.idle:
            self._holding.discard_untouched()
        if count := self._person.orders.discards:
            self._person.report_discard(sum(self._holding.discard_last() for _ in range(count)))
        self._person.held = self._holding.last_size

    def _join(self, chunks: list[Chunk], labels: list[Rows], version: int) -> Chunk:
        person_seconds = 0.0
        if chunks or labels:  # An empty chunk never reaches the learner.
            person_seconds, self._person.seconds = self._person.seconds, 0
        return Chunk(
            version=version,
            steps=len(chunks),
            queries=sum(chunk.queries for chunk in chunks),
            takeovers=sum(chunk.takeovers for chunk in chunks),
            gap_counts=sum((chunk.gap_counts for chunk in chunks), gaps.histogram(np.zeros(0))),
            labels=join_rows([self._no_labels, *labels]),
            episodes=[episode for chunk in chunks for episode in chunk.episodes],
            seconds={name: sum((chunk.seconds[name] for chunk in chunks), 0.0) for name in _PARTS},
            every_step=join_rows([self._no_steps, *(chunk.every_step for chunk in chunks)]),
            slope_sums=(sum(c.slope_sums[0] for c in chunks), sum(c.slope_sums[1] for c in chunks)),
            person_seconds=person_seconds,
        )
