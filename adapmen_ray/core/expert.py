"""An expert turns a query into an answer. This module counts the queries, wherever the expert runs."""

import logging
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.core.messages import SHORTFALLS, Rows, length_of, map_arrays, rows_of, select_rows
from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.masks import nearest_allowed

logger = logging.getLogger(__name__)

MASKED_ANSWERS = "masked_answers"  # In the metrics and the summary.


class Query(NamedTuple):
    """A query names some states, with a row for each, and all that is wanted about them."""

    observations: Any
    copies: np.ndarray | None = None  # The environment copy of each row. None is all of them, in order.
    masks: np.ndarray | None = None
    rivals: np.ndarray | None = None  # Other actions. The answer then has their gaps.
    known_actions: np.ndarray | None = None  # The expert's, if it has given them already and only gaps are wanted.
    with_distribution: bool = False
    with_shortfalls: bool = False
    may_repeat: bool = True  # If the expert dies, another is asked, which costs the queries again.


class Answer(NamedTuple):
    """An answer is all that one query gave, with a row for each state. What was not asked for is None."""

    actions: np.ndarray
    given: np.ndarray  # False where nothing was asked, or the query failed. The other fields then mean nothing.
    gaps: np.ndarray | None = None  # Q(s, expert's action) - Q(s, rival action).
    distribution: Any = None  # In the form that the action head reads. A deterministic expert has none.
    shortfalls: np.ndarray | None = None  # How much worse each discrete action is, in Q or in log probability.

    def with_rows(self, rows: np.ndarray, other: "Answer") -> "Answer":
        """Return this answer with the valid rows of `other` filled in. `other` is about the `rows` that are true."""
        places = rows.nonzero()[0][other.given]

        def filled(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            result = ours.copy()
            result[places] = theirs[other.given]
            return result

        def field(ours: Any, theirs: Any) -> Any:
            if theirs is None:
                return ours
            # Any valid row will do where there is no answer, so that a gate can compute on the whole batch.
            return map_arrays(filled, rows_of(theirs, np.zeros(len(rows), int)) if ours is None else ours, theirs)

        return Answer(*map(field, self, other))

    def label(self, rows: Rows) -> Rows:
        """Return those of the past steps that got an answer, with the expert's columns added."""
        soft = {} if self.shortfalls is None else {SHORTFALLS: self.shortfalls.astype(np.float32)}
        return select_rows(rows | {"action": self.actions} | soft, self.given)


class Expert:
    """The loop asks every expert through `ask`. A subclass computes the answers, in this process or elsewhere."""

    has_q = False
    has_shortfalls = False  # It can say how much worse each other action is, for soft labels.
    is_stateful = False  # It is handed each environment copy at the start of an episode.
    sees_every_step = False  # Its rows stand for the copies, so it takes whole batches only.
    members = 1  # How many queries it can work on at once.

    def __init__(self, head: ActionHead) -> None:
        self._head = head
        self.queries, self.seconds = 0, 0.0  # The seconds are the caller's wait.
        self.allowance: int | None = None  # The most that `queries` may reach.
        self.masked_answers = 0

    def start_episode(self, index: int, env: Any) -> None:
        """Hand a stateful expert the environment copy whose episode starts."""

    def ask(self, query: Query) -> Answer:
        """Count one query for each row, and return the answer. A masked action counts as no answer."""
        self._charge(query)
        answer = self._answer(query)
        return answer if query.masks is None else self.screened(answer, query.masks)

    def screened(self, answer: Answer, masks: np.ndarray) -> Answer:
        """Return the answer with its masked actions counted, made invalid, and replaced by allowed ones."""
        allowed = nearest_allowed(answer.actions, masks, self._head)
        is_masked = answer.given & (allowed != answer.actions).reshape(len(allowed), -1).any(1)
        if is_masked.any() and not self.masked_answers:
            logger.warning(
                "The expert chose the action %s, which the environment's mask forbids. Such an answer is neither "
                "executed nor stored, and where the expert plays alone the first allowed action runs instead. "
                "Make the expert keep to the masks.",
                answer.actions[is_masked][0],
            )
        self.masked_answers += int(is_masked.sum())
        return answer._replace(actions=allowed, given=answer.given & ~is_masked)

    def act(self, observations: Any, masks: np.ndarray | None = None) -> np.ndarray:
        """Return the actions to execute, for an expert that plays alone."""
        return self.ask(Query(observations, masks=masks)).actions

    def affordable(self, wanted: np.ndarray) -> np.ndarray:
        """Return the first of the `wanted` rows, as many as the allowance can still pay for."""
        return wanted if self.allowance is None else wanted & (wanted.cumsum() <= self.allowance - self.queries)

    def _answer(self, query: Query) -> Answer:
        raise NotImplementedError

    def _charge(self, query: Query) -> None:
        """Count the query before the expert is called, so that nothing can pass the budget."""
        count = length_of(query.observations) if query.known_actions is None else 0
        if self.allowance is not None and self.queries + count > self.allowance:
            raise AdapMenError("The gate asked for more than query_budget allows. Ask only about the step's own rows.")
        self.queries += count
