"""A sampler serves the driver's requests for steps. The usual one asks the expert at once, and keeps a journal."""

from dataclasses import replace
from typing import Any, Protocol

from adapmen_ray.budget.spending import UNLIMITED, Grant
from adapmen_ray.core.messages import IDLE_STEPS, PolicySnapshot, SampleBatch, join_rows
from adapmen_ray.experts.cost_notice import CostNotice
from adapmen_ray.rollout.batches import Batches, emptied
from adapmen_ray.rollout.hindsight import Hindsight
from adapmen_ray.rollout.journal import JournalWriter
from adapmen_ray.rollout.records import Answered, Steps
from adapmen_ray.runs.journal import Entry


class Sampler(Protocol):
    """Each way of getting answers has a sampler of its own, which wraps the same rollout."""

    @property
    def queries_spent(self) -> int:
        """Return how much of the present request's grant is used."""

    @property
    def status(self) -> Any:
        """Return what the schedule for this kind of sampler needs to know after each request."""

    def receive(self, snapshot: PolicySnapshot) -> None: ...

    def sample(self, steps: int, grant: Grant) -> SampleBatch: ...

    def salvage(self) -> SampleBatch | None:
        """Sum up a request that an exception has cut off, or return None if there is nothing to keep."""

    def wind_up(self) -> tuple[SampleBatch | None, int]:
        """Give up any answers that are held beyond a request, and return them with the credit that was not used."""


class DirectSampler:
    """Every answer of a request is in its batch. A costly one is also in the journal from the moment that it comes."""

    status = None

    def __init__(self, batches: Batches, journal: JournalWriter | None) -> None:
        self._batches, self._rollout, self._journal = batches, batches.rollout, journal
        self._expert, ask_rule, settings = self._rollout.expert, self._rollout.ask_rule, self._rollout.method.settings
        self._notice = CostNotice(settings, self._rollout.time_limit, is_due=batches.actor == 0)
        self._hindsight = Hindsight.of(self._rollout, batches.actor)
        self._stops_with_the_budget = ask_rule is not None and ask_rule.spends_budget_at_once
        self._last_batch: SampleBatch | None = None
        self._in_hindsight: list[Answered] = []
        self._rollout.on_answer, self.receive = self._note_answer, self._rollout.receive

    @property
    def queries_spent(self) -> int:
        return self._expert.queries

    def sample(self, steps: int, grant: Grant) -> SampleBatch:
        expert, journal = self._expert, self._journal
        self._rollout.begin_request()
        self._in_hindsight, self._noted_steps, self._noted_queries = [], 0, 0
        expert.allowance, expert.before_query = grant.limit, journal.announce if journal else None
        try:
            if self._stops_with_the_budget and grant.allowance < steps:
                return self._signed_off(self._spend_what_is_left(steps, grant.allowance))
            seconds, waited = self._rollout.take_steps(steps, grant), expert.seconds
            for answered in self._hindsight.answers() if self._hindsight else ():
                self._in_hindsight.append(answered)
                self._write_to_journal(answered)
            seconds["expert"] += expert.seconds - waited
            return self._signed_off(self._batches.take(seconds))
        finally:
            expert.allowance = expert.before_query = None

    def _spend_what_is_left(self, steps: int, left: int) -> SampleBatch:
        def is_spent() -> bool:
            return self._expert.queries >= left and not self._rollout.plans.is_following

        if not is_spent() or self._last_batch is None:  # Even an idle batch needs the shapes of the columns.
            batch = self._batches.take(self._rollout.take_steps(steps, UNLIMITED, is_spent))
        else:
            batch = emptied(self._last_batch, self._rollout.snapshot.version)
        idle = max(steps - batch.steps, 0) if is_spent() else 0  # It may have been cut short.
        return replace(batch, steps=batch.steps + idle, sums=batch.sums | {IDLE_STEPS: idle})

    def _note_answer(self, queries: int, seconds: float) -> None:
        """Write the steps since the last entry. This comes before the present one is taken, which may never end."""
        if self._notice.is_due:
            self._notice.add(queries, seconds)
        if self._journal and self._journal.is_worth_it(seconds):
            records, self._noted_steps = self._rollout.records[self._noted_steps :], len(self._rollout.records)
            batch, _ = self._batches.of(Steps(records))
            self._write_to_journal(
                Answered(batch.labels, batch.derived), takeovers=batch.takeovers, history=batch.history
            )

    def _write_to_journal(self, answered: Answered, **more: Any) -> None:
        rollout, expert = self._rollout, self._expert
        queries, self._noted_queries = expert.queries - self._noted_queries, expert.queries
        if self._journal:
            entry = Entry(0, queries, 0, rollout.snapshot.version, rollout.envs.next_episode, expert.sums, *answered)
            self._journal.add(entry._replace(**more))

    def _signed_off(self, batch: SampleBatch) -> SampleBatch:
        """Add the answers in hindsight to a finished batch, and the name of its journal file."""
        labels, derived = map(join_rows, zip((batch.labels, batch.derived), *self._in_hindsight, strict=True))
        self._last_batch = batch if self._stops_with_the_budget else None
        if self._journal:
            self._journal.forget_pending()
        return replace(
            batch, labels=labels, derived=derived, journal=self._journal.turn_over() if self._journal else None
        )

    def salvage(self) -> SampleBatch | None:
        batch = self._batches.salvage()
        return batch and self._signed_off(batch)

    def wind_up(self) -> tuple[None, int]:
        return None, 0
