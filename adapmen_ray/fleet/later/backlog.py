"""A backlog holds one actor's chosen states, and has threads that put them to the expert."""

import math
import threading
from time import perf_counter
from typing import NamedTuple

from adapmen_ray.core.expert import Expert, Query
from adapmen_ray.core.messages import Rows, join_batches, join_rows, rows_of, select_rows
from adapmen_ray.experts.cost_notice import CostNotice

_CALL_SECONDS = 0.25  # A call takes as many rows as the expert answers in about this time.
_MOST_ROWS = 256
_CALLS_PAID_AHEAD = 16  # Credit is lost with its actor, so it covers only a few seconds.


class _Chosen(NamedTuple):
    """This is one state, as a query and as a label that lacks its action."""

    query: Query
    label: Rows


class Backlog:
    """A state is put to the expert only against credit, which comes from the driver's budget."""

    def __init__(self, expert: Expert, notice: CostNotice, threads: int) -> None:
        self._expert, self._notice, self._threads = expert, notice, threads
        self._changed = threading.Condition()
        self._waiting: list[_Chosen] = []
        self._answered: list[Rows] = []
        self._credit = 0
        self._in_flight = self._queries = 0
        self._rows_per_call = expert.members
        self._error: Exception | None = None
        self._is_closed = False
        for _ in range(threads):
            threading.Thread(target=self._feed, name="backlog", daemon=True).start()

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
            return min(self.unpaid, max(_CALLS_PAID_AHEAD * self._rows_per_call - self._credit, 0))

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

    def collect(self, may_raise: bool = True) -> tuple[list[Rows], int]:
        """Return the new labels, and the queries that they took."""
        with self._changed:
            if may_raise and self._error and not self._answered:
                raise self._error
            collected, self._answered, self._queries = (self._answered, self._queries), [], 0
            return collected

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def _feed(self) -> None:
        while chosen := self._take():
            started, labels, error = perf_counter(), [], None
            try:
                answer = self._expert.ask(join_batches([each.query for each in chosen]))
                labels.append(answer.label(join_rows([each.label for each in chosen])))
            except Exception as failure:
                error = failure
            self._finish_call(len(chosen), perf_counter() - started, labels, error)

    def _take(self) -> list[_Chosen]:
        with self._changed:
            self._changed.wait_for(lambda: self._is_closed or (self._credit and not self._error))
            count = 0 if self._is_closed else min(self._credit, self._rows_per_call)
            self._credit, self._in_flight = self._credit - count, self._in_flight + count
            # The newest states are those of the best student so far.
            return [self._waiting.pop() for _ in range(count)]

    def _finish_call(self, rows: int, seconds: float, labels: list[Rows], error: Exception | None) -> None:
        with self._changed:
            self._in_flight, self._queries = self._in_flight - rows, self._queries + rows
            self._answered += labels
            self._error = self._error or error
            if rows == self._rows_per_call or seconds > _CALL_SECONDS * self._threads:
                fitting = min(math.ceil(rows * _CALL_SECONDS * self._threads / seconds), 2 * rows, _MOST_ROWS)
                self._rows_per_call = max(fitting, self._expert.members)
            self._notice.add(rows, seconds / self._threads)
            self._changed.notify_all()
