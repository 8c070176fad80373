"""A rollout actor whose environments never wait for the expert."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from adapmen_ray.core.gate import Decision, Step
from adapmen_ray.core.messages import Grant, PolicySnapshot, Rows, SampleBatch, join_rows, rows_of, select_rows
from adapmen_ray.experts.counted import join_batches
from adapmen_ray.fleet.later.backlog import Backlog
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.workers.records import Record
from adapmen_ray.fleet.workers.rollout import RolloutWorker, SampleResult
from adapmen_ray.fleet.workers.runner import Runner, emptied
from adapmen_ray.students.inference import Forward

_SHORTEST_ROUND_SECONDS = 0.5  # Once the steps are done.


class LaterRunner(Runner):
    """The rows that would be labels go to the backlog, and a batch brings those that have been answered since."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        settings = self._method.settings
        self._longest_wait, self.tracks_position = settings.actor_timeout / 2, False
        self._expert.repeats_lost_queries = not settings.query_budget
        # A second thread keeps a pool busy while the first one's answers travel.
        self.backlog = Backlog(self._expert, self._notice, threads=2 if settings.expert_actors else 1)
        self._last_batch: SampleBatch | None = None
        self.queries_paid = 0

    def sample(self, student: Forward, snapshot: PolicySnapshot, steps: int, grant: Grant | None = None) -> SampleBatch:
        """A request for no steps waits for answers."""
        self.queries_paid = self.backlog.pay(grant.allowance if grant else None)
        if steps:
            records, clock = self._take_steps(student, snapshot, steps, grant)
            batch = self._last_batch = self._summarise(records, clock, snapshot)
            self.queries_paid += self.backlog.pay(grant.allowance - self.queries_paid if grant else None)
        else:
            assert self._last_batch is not None
            self.backlog.wait(_SHORTEST_ROUND_SECONDS, self._longest_wait)
            batch = replace(emptied(self._last_batch), version=snapshot.version)
        labels, queries = self.backlog.collect()
        seconds = batch.seconds | {"expert": 0.0, "gate": batch.seconds["gate"] + batch.seconds["expert"]}
        return replace(batch, labels=join_rows([batch.labels, *labels]), queries=queries, seconds=seconds)

    def _decide(self, step: Step) -> Decision:
        return self._gate.decide(step)

    def _labels(self, records: list[Record], rows: Rows, stored: np.ndarray, version: int) -> Rows:
        labels = super()._labels(records, rows, stored, version)
        self.backlog.add(rows_of(join_batches([each.step.observations for each in records]), stored), labels)
        return select_rows(labels, slice(0))


@dataclass(frozen=True)
class LaterResult(SampleResult):
    """With the state of the actor's backlog."""

    unpaid: int
    credit_wanted: int
    is_busy: bool


class LaterWorker(RolloutWorker):
    """Its gate only chooses."""

    @cached_property
    def _runner(self) -> LaterRunner:
        runner = LaterRunner(self._make_batch(), self._method, self._context, self._expert, self._gate, self._index)
        self._opened.append(runner.backlog)
        return runner

    def sample(self, snapshot: ObjectHandle[PolicySnapshot], steps: int, grant: Grant | None = None) -> LaterResult:
        result = replace(super().sample(snapshot, steps, grant), queries_spent=self._runner.queries_paid)
        backlog = self._runner.backlog
        return LaterResult(
            **vars(result), unpaid=backlog.unpaid, credit_wanted=backlog.credit_wanted, is_busy=backlog.is_busy
        )
