"""The environments of this rollout actor never wait for the expert."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from adapmen_ray.core.gated_policy import GatedPolicy
from adapmen_ray.core.messages import (
    Grant,
    PolicySnapshot,
    Rows,
    SampleBatch,
    add_up,
    join_batches,
    join_rows,
    rows_of,
    select_rows,
    stamped,
)
from adapmen_ray.core.threshold import histogram
from adapmen_ray.envs.batch import EnvBatch
from adapmen_ray.fleet.journal_writer import JournalWriter
from adapmen_ray.fleet.later.backlog import Backlog, Collected
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.workers.records import Record
from adapmen_ray.fleet.workers.rollout import HandOver, RolloutWorker, SampleResult
from adapmen_ray.fleet.workers.runner import Runner, emptied

_SHORTEST_ROUND_SECONDS = 0.5  # Once the steps are done.


class LaterRunner(Runner):
    """The rows that would be labels go to the backlog, and a batch brings those that have been answered since."""

    def __init__(self, envs: EnvBatch, gated: GatedPolicy, actor: int, journal: JournalWriter | None) -> None:
        super().__init__(envs, gated, actor)
        settings = self._method.settings
        self._longest_wait = settings.actor_timeout / 2
        # A second thread keeps a pool busy while the first one's answers travel.
        self.backlog = Backlog(
            self._expert, self._notice, gated.plans, journal, threads=2 if settings.expert_actors else 1
        )
        self._last_batch: SampleBatch | None = None
        self.queries_paid = 0

    def begin_request(self) -> None:
        """Leave the expert's counts alone, since the backlog is using it."""
        self._records, self.queries_paid = [], 0

    @property
    def queries_spent(self) -> int:
        return self.queries_paid

    def salvage(self, snapshot: PolicySnapshot) -> SampleBatch | None:
        batch = super().salvage(snapshot)
        return batch and replace(batch, queries=0)  # The backlog counts them.

    def _signed_off(self, batch: SampleBatch) -> SampleBatch:
        """Leave the journal alone, since its files go with the backlog's answers."""
        return batch

    def wind_up(self, version: int) -> tuple[SampleBatch | None, int]:
        """Wait for the answers in progress. Return all that are uncollected, and the credit that was not used."""
        unused = self.backlog.withdraw_credit(self._longest_wait)
        if not (collected := self.backlog.collect(may_raise=False)).queries:
            return None, unused
        return self._with_answers(SampleBatch(version, 0, 0, 0, histogram(np.zeros(0)), {}, [], {}), collected), unused

    def sample(self, snapshot: PolicySnapshot, steps: int, grant: Grant | None = None) -> SampleBatch:
        """Take the steps and collect the answers so far. A request for no steps waits for answers."""
        self.queries_paid = self.backlog.pay(grant.allowance if grant else None)
        if steps:
            batch = self._last_batch = self._summarise(*self._take_steps(steps, grant), snapshot)
            self.queries_paid += self.backlog.pay(grant.allowance - self.queries_paid if grant else None)
        else:
            assert self._last_batch is not None
            self.backlog.wait(_SHORTEST_ROUND_SECONDS, self._longest_wait)
            batch = replace(emptied(self._last_batch), version=snapshot.version)
        return self._with_answers(batch, self.backlog.collect())

    def _with_answers(self, batch: SampleBatch, collected: Collected) -> SampleBatch:
        labels, sums = join_rows([batch.labels, collected.labels]), add_up([batch.sums, self._take_sums()])
        return replace(batch, **collected._replace(labels=labels)._asdict(), sums=sums)

    def _labels(self, records: list[Record], rows: Rows, version: int) -> Rows:
        chosen = np.concatenate([record.gated.asked for record in records])
        labels = stamped(select_rows(rows, chosen), actor=self._actor, version=version)
        query = rows_of(
            join_batches([record.query(slice(None), self._architecture.head) for record in records]), chosen
        )
        may_repeat = not self._method.settings.most_queries
        self.backlog.add(query._replace(with_shortfalls=self.gated.with_shortfalls, may_repeat=may_repeat), labels)
        return select_rows(labels, slice(0))


@dataclass(frozen=True)
class LaterResult(SampleResult):
    """This result also has the state of the actor's backlog."""

    unpaid: int
    credit_wanted: int
    is_busy: bool


class LaterWorker(RolloutWorker):
    """This worker has no gate. Its ask rule chooses states for the backlog."""

    @cached_property
    def _runner(self) -> LaterRunner:
        runner = LaterRunner(
            self._make_batch(), self._gated_policy(self._recipe.method()), self._index, self._open_journal()
        )
        self._opened.append(runner.backlog)
        return runner

    def _result_of(self, batch: SampleBatch, started: float) -> LaterResult:
        result = replace(super()._result_of(batch, started), queries_spent=self._runner.queries_paid)
        backlog = self._runner.backlog
        return LaterResult(
            **vars(result), unpaid=backlog.unpaid, credit_wanted=backlog.credit_wanted, is_busy=backlog.is_busy
        )

    def hand_over(self, last_seen: ObjectHandle[SampleBatch] | None) -> HandOver:
        batches, spent = super().hand_over(last_seen)
        if self._snapshot_key is None:  # It has not begun.
            return HandOver(batches, spent)
        answers, unused = self._runner.wind_up(self._snapshot.version)
        return HandOver([*batches, *([self._handle.reply(answers)] if answers else [])], spent - unused)
