"""Under `ask=later` the student drives on, and the states that it chose are answered behind it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adapmen_ray.budget.spending import Grant
from adapmen_ray.core.messages import SampleBatch, add_up, join_batches, join_rows, stamped
from adapmen_ray.core.threshold import histogram
from adapmen_ray.experts.cost_notice import CostNotice
from adapmen_ray.rollout.backlog import Backlog, Collected
from adapmen_ray.rollout.batches import Batches, emptied
from adapmen_ray.rollout.journal import JournalWriter
from adapmen_ray.rollout.records import Steps

_SHORTEST_ROUND_SECONDS = 0.5  # Once the steps are done.


class BacklogStatus(NamedTuple):
    """This is the state of an actor's backlog."""

    unpaid: int
    credit_wanted: int
    is_busy: bool


class LaterSampler:
    """The rows that would be labels go to the backlog, and a batch brings those that have been answered since."""

    def __init__(self, batches: Batches, journal: JournalWriter | None) -> None:
        self._batches, self._rollout = batches, batches.rollout
        self._settings = settings = self._rollout.method.settings
        notice = CostNotice(settings, self._rollout.time_limit, is_due=batches.actor == 0)
        threads = (
            2 if settings.expert_actors else 1
        )  # The second keeps a pool busy while the first one's answers travel.
        self._backlog = Backlog(self._rollout.expert, notice, self._rollout.plans, journal, threads)
        self._longest_wait, self.queries_spent = settings.actor_timeout / 2, 0
        self.receive, self.close = self._rollout.receive, self._backlog.close

    @property
    def status(self) -> BacklogStatus:
        return BacklogStatus(self._backlog.unpaid, self._backlog.credit_wanted, self._backlog.is_busy)

    def sample(self, steps: int, grant: Grant) -> SampleBatch:
        """Take the steps and collect the answers so far. A request for no steps waits for answers."""
        self._rollout.records, self.queries_spent = [], self._backlog.pay(grant.limit)
        if steps:
            seconds = self._rollout.take_steps(steps, grant)
            self._add_chosen_states()
            batch = self._last_batch = self._batches.take(seconds)
            self.queries_spent += self._backlog.pay(grant.limit and grant.limit - self.queries_spent)
        else:
            self._backlog.wait(_SHORTEST_ROUND_SECONDS, self._longest_wait)
            batch = emptied(self._last_batch, self._rollout.snapshot.version)
        return self._with_answers(batch, self._backlog.collect())

    def _add_chosen_states(self) -> None:
        rollout = self._rollout
        if records := [record for record in rollout.records if record.decided.asked.any()]:
            (rows,) = Steps(records).rows(np.concatenate([record.decided.asked for record in records]))
            query = join_batches([record.query(record.decided.asked, rollout.architecture.head) for record in records])
            query = query._replace(with_shortfalls=rollout.with_shortfalls, may_repeat=not self._settings.most_queries)
            self._backlog.add(query, stamped(rows, actor=self._batches.actor, version=rollout.snapshot.version))

    def _with_answers(self, batch: SampleBatch, collected: Collected) -> SampleBatch:
        labels, sums = join_rows([batch.labels, collected.labels]), add_up([batch.sums, self._rollout.take_sums()])
        return replace(batch, **collected._replace(labels=labels)._asdict(), sums=sums)

    def salvage(self) -> SampleBatch | None:
        batch = self._batches.salvage()
        return batch and replace(batch, queries=0)  # The backlog counts them.

    def wind_up(self) -> tuple[SampleBatch | None, int]:
        unused = self._backlog.withdraw_credit(self._longest_wait)
        if not (collected := self._backlog.collect(may_raise=False)).queries:
            return None, unused
        nothing = SampleBatch(self._rollout.snapshot.version, 0, 0, 0, histogram(np.zeros(0)), {}, [], {})
        return self._with_answers(nothing, collected), unused
