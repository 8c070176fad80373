"""A backlog holds one actor's chosen states, and has threads that put them to the expert."""

import contextvars
import math
import threading
from time import perf_counter
from typing import NamedTuple

from adapmen_ray.core.expert import Expert, Query
from adapmen_ray.core.messages import Rows, join_batches, join_rows, rows_of, select_rows
from adapmen_ray.core.plan_follower import PlanFollower
from adapmen_ray.experts.cost_notice import CostNotice
from adapmen_ray.rollout.journal import JournalWriter
from adapmen_ray.rollout.records import Answered
from adapmen_ray.runs.journal import Entry

_CALL_SECONDS = 0.25  # A call takes as many rows as the expert answers in about this time.
_ROW_BY_ROW_SECONDS = 0.005  # Such an expert gains nothing from a long call, whose answers a kill would lose.
_MOST_ROWS = 256
_SECONDS_PAID_AHEAD = 4  # With no journal, credit is lost with its actor.
_FEWEST_CALLS_PAID_AHEAD = 16


class _Chosen(NamedTuple):
    """This is one state, as a query and as a label that lacks its action."""

    query: Query
    label: Rows


class Collected(NamedTuple):
    """These are the answers since the last batch, the queries that they took, and their journal file."""

    labels: Rows
    derived: Rows
    queries: int
    journal: str | None


class Backlog:
    """A state is put to the expert only against credit, which comes from the driver's budget."""

    def __init__(
        self, expert: Expert, notice: CostNotice, plans: PlanFollower, journal: JournalWriter | None, threads: int
    ) -> None:
        self._expert, self._notice, self._threads = expert, notice, threads
        self._plans, self._journal = plans, journal
        self._call_seconds = threads * (_CALL_SECONDS if expert.is_batched else _ROW_BY_ROW_SECONDS)
        self._changed = threading.Condition()
        self._waiting: list[_Chosen] = []
        self._answered: list[Answered] = []
        self._credit = 0
        self._in_flight = self._queries = 0
        self._rows_per_call, self._rows_per_second = expert.members, 0.0
        self._error: Exception | None = None
        self._is_closed = False
        for _ in range(threads):
            context = contextvars.copy_context()  # So that the expert's findings reach this run.
            threading.Thread(target=context.run, args=(self._feed,), name="backlog", daemon=True).start()

    def add(self, query: Query, labels: Rows) -> None:
        rows = (slice(index, index + 1) for index in range(len(labels["action"])))
        with self._changed:
            self._waiting += (_Chosen(rows_of(query, row), select_rows(labels, row)) for row in rows)

    def pay(self, allowance: int | None) -> int:
        """Turn an allowance into credit, and return how much of it was taken. With no budget, all is paid for."""
        with self._changed:
            taken = self.unpaid if allowance is None else min(allowance, self.credit_wanted)
            self._credit += taken
            self._changed.notify_all()
            return taken

    @property
    def unpaid(self) -> int:
        with self._changed:
            return len(self._waiting) - self._credit

    @property
    def credit_wanted(self) -> int:
        with self._changed:
            ahead = max(_FEWEST_CALLS_PAID_AHEAD * self._rows_per_call, _SECONDS_PAID_AHEAD * self._rows_per_second)
            return min(self.unpaid, max(int(ahead) - self._credit, 0))

    @property
    def is_busy(self) -> bool:
        """Say whether any answer is paid for and has not been collected."""
        with self._changed:
            return bool(self._credit or self._in_flight or self._queries)

    def wait(self, at_least: float, at_most: float) -> None:
        """Wait for some answers, unless there is nothing left to work on."""
        with self._changed:
            self._changed.wait_for(self._is_idle, at_least)
            self._changed.wait_for(lambda: self._queries or self._is_idle(), at_most)

    def _is_idle(self) -> bool:
        return self._error is not None or not (self._credit or self._in_flight)

    def withdraw_credit(self, timeout: float) -> int:
        """Put no more states to the expert, and wait for those in progress. Return the credit that was left."""
        with self._changed:
            unused, self._credit = self._credit, 0
            self._changed.wait_for(lambda: not self._in_flight, timeout)
            return unused

    def collect(self, may_raise: bool = True) -> Collected:
        with self._changed:
            if may_raise and self._error and not any(len(each.labels["step"]) for each in self._answered):
                raise self._error
            answered, queries, self._answered, self._queries = self._answered, self._queries, [], 0
            labels, derived = join_rows(each.labels for each in answered), join_rows(each.derived for each in answered)
            return Collected(labels, derived, queries, self._journal.turn_over() if self._journal else None)

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def _feed(self) -> None:
        while chosen := self._take():
            started, rows, error = perf_counter(), join_rows(each.label for each in chosen), None
            answered = Answered(select_rows(rows, slice(0)), {})
            try:
                if self._journal:
                    self._journal.announce(len(chosen))
                answer = self._expert.ask(join_batches([each.query for each in chosen]))
                with self._changed:
                    answered = Answered(answer.label(rows), self._plans.derive(answer.plans, rows))
            except Exception as failure:
                error = failure
            self._finish_call(rows, perf_counter() - started, answered, error)

    def _take(self) -> list[_Chosen]:
        with self._changed:
            self._changed.wait_for(lambda: self._is_closed or (self._credit and not self._error))
            count = 0 if self._is_closed else min(self._credit, self._rows_per_call)
            self._credit, self._in_flight = self._credit - count, self._in_flight + count
            # The newest states are those of the best student so far.
            return [self._waiting.pop() for _ in range(count)]

    def _finish_call(self, asked: Rows, seconds: float, answered: Answered, error: Exception | None) -> None:
        rows = len(asked["step"])
        with self._changed:
            try:
                if self._journal and self._journal.is_worth_it(seconds):
                    version, next_episode = int(asked["version"].min()), int(asked["episode"].max()) + 1
                    self._journal.add(Entry(0, rows, 0, version, next_episode, self._expert.sums, *answered))
            except Exception as failure:
                error = error or failure
            self._in_flight, self._queries = self._in_flight - rows, self._queries + rows
            self._answered.append(answered)
            self._error = self._error or error
            if rows == self._rows_per_call or seconds > self._call_seconds:
                fitting = min(math.ceil(rows * self._call_seconds / seconds), 2 * rows, _MOST_ROWS)
                self._rows_per_call = max(fitting, self._expert.members)
            self._rows_per_second = rows * self._threads / seconds
            self._notice.add(rows, seconds / self._threads)
            self._changed.notify_all()
