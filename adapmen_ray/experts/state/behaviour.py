"""Find out from an expert's answers what it has not said: whether its state may be dropped, and whether it is stale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from adapmen_ray.core.expert import Answer, Query
from adapmen_ray.core.messages import rows_of
from adapmen_ray.errors import AdapMenError

Ask = Callable[[Query], Answer]
_TOLERANCE = 1e-3  # As a share of the largest action. A solver's warm start changes its answer by less.
_MOST_FAILURES = 3
_NEED = (
    "This run does not ask the expert on every step of an episode, so it would have to call reset() in mid-episode. "
    "If the state is only a queue or a warm start, give the expert `restartable = True`. If it counts steps, let it "
    "count in executed(), or read the step from an argument named `info`. If it remembers observations, drop "
    "query_budget, ask=later and expert_actors, and use a method that asks on every step, such as adapmen."
)


def first_row(query: Query) -> Query:
    """Return a query about the first state alone, which asks only for the action."""
    return rows_of(Query(query.observations, query.copies, infos=query.infos), slice(1))


class _Witness(NamedTuple):
    """This is one answer, with the instance that gave it."""

    query: Query
    action: np.ndarray
    ask_again: Ask
    has_past: bool  # The instance had answered about earlier steps of that episode.


class ResetTest:
    """This compares an answer that has a past with one that follows a reset, before the run relies on resets."""

    def __init__(self) -> None:
        self._witness: _Witness | None = None
        self._fresh, self._distance, self._failures = np.zeros(()), -1.0, 0

    @property
    def is_ready(self) -> bool:
        return self._witness is not None

    def note(self, query: Query, answer: Answer, ask_again: Ask, has_past: bool) -> None:
        """Keep the most telling answer so far, which is the one that is furthest from an episode's first."""
        if not answer.given[0]:
            return
        action = answer.actions[0].astype(float)
        self._fresh = self._fresh if has_past or self._distance >= 0 else action
        distance = float(np.abs(action - self._fresh).max()) if has_past else -1
        if distance >= self._distance:
            self._witness, self._distance = _Witness(first_row(query), action, ask_again, has_past), distance

    def passes(self, ask_after_a_reset: Ask) -> bool:
        """Spend one query. Return false if it failed, and raise an error if a reset changes the answer."""
        witness = self._witness
        assert witness is not None
        answer = (ask_after_a_reset if witness.has_past else witness.ask_again)(witness.query)
        self._failures += not answer.given[0]
        if not answer.given[0] and self._failures < _MOST_FAILURES:
            return False
        scale = max(np.abs(witness.action).max(), np.abs(self._fresh).max())
        if answer.given[0] and np.abs(answer.actions[0] - witness.action).max() <= _TOLERANCE * scale:
            return True
        raise refusal("A reset changes the expert's answer about the same observation.")


def refusal(cause: str) -> AdapMenError:
    return AdapMenError(f"{cause} {_NEED}")


class QueueTest:
    """A queue gives its next action whatever it is shown. A memory or a count of steps only adds to what it sees."""

    def __init__(self, ask_duplicate: Ask, query: Query, answer: Answer) -> None:
        """Take a duplicate of the expert as it was just before it gave this answer, on an episode's second step."""
        self._ask, self._copies, self._action = ask_duplicate, first_row(query).copies, answer.actions[0].copy()

    def can_tell_by(self, answer: Answer) -> bool:
        """Say whether this answer is about a state that calls for another action."""
        return bool(answer.given[0]) and not np.array_equal(answer.actions[0], self._action)

    def finds_a_queue(self, query: Query) -> bool:
        """Spend one query, to show the duplicate that state in place of the one that it was about to see."""
        answer = self._ask(first_row(query)._replace(copies=self._copies))
        return bool(answer.given[0]) and np.array_equal(answer.actions[0], self._action)
