"""What is the same wherever an expert runs: counting its queries, and keeping to an allowance."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import tree

from adapmen_ray.core.messages import SHORTFALLS, Rows, rows_of
from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.heads.base import ActionHead


class AnswerLostError(Exception):
    """The expert died during a query. The query counts, and a budget may have no room to repeat it."""


class CountedExpert:
    """The `Expert` that a gate asks. A subclass computes the answers."""

    has_q = has_distribution = False
    gives_soft_labels = False  # A runner sets it.
    is_stateful = False  # It is handed each environment copy at the start of an episode.
    sees_every_step = False  # Its rows stand for the copies, so it takes whole batches only.
    repeats_lost_queries = True  # Wherever it has no allowance to keep to.
    members = 1  # How many queries it can work on at once.

    def __init__(self, head: ActionHead) -> None:
        self._head = head
        self.shortfalls: np.ndarray | None = None
        self.queries, self.seconds = 0, 0.0  # The caller's wait.
        self.allowance: int | None = None  # The most that `queries` may reach.
        self._copies: np.ndarray | None = None  # Those that the rows of a batch stand for, if not all in order.

    def start_episode(self, index: int, env: Any) -> None:
        """Only a stateful expert needs it."""

    def act(self, observations: Any) -> np.ndarray:
        return self.actions(observations) if self.shortfalls is None else self._act_and_note(observations)[0]

    def act_with_gaps(self, observations: Any, other_actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.shortfalls is None or not self.has_q:
            return self.actions_and_gaps(observations, other_actions)
        actions, shortfalls = self._act_and_note(observations)
        return actions, shortfalls[np.arange(len(actions)), self._head.targets(other_actions)]

    def _act_and_note(self, observations: Any) -> tuple[np.ndarray, np.ndarray]:
        assert self.shortfalls is not None
        actions, shortfalls = self.actions_and_shortfalls(observations)
        self.shortfalls[slice(len(actions)) if self._copies is None else self._copies] = shortfalls
        return actions, shortfalls

    def label(self, observations: Any) -> Rows:
        """The expert's columns of the labels, for steps that are past."""
        if not self.gives_soft_labels:
            return {"action": self.actions(observations)}
        actions, shortfalls = self.actions_and_shortfalls(observations)
        return {"action": actions, SHORTFALLS: shortfalls.astype(np.float32)}

    @contextlib.contextmanager
    def noting_shortfalls(self, copies: int) -> Iterator[np.ndarray | None]:
        """Whatever a gate asks within this fills that copy's row, so no gate needs to know of soft labels."""
        self.shortfalls = np.zeros((copies, self._head.size), np.float32) if self.gives_soft_labels else None
        try:
            yield self.shortfalls
        finally:
            self.shortfalls = None

    def actions(self, observations: Any) -> np.ndarray:
        raise NotImplementedError

    def actions_and_gaps(self, observations: Any, other_actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def actions_and_shortfalls(self, observations: Any) -> tuple[np.ndarray, np.ndarray]:
        """For discrete actions, and an expert with a Q or a distribution."""
        raise NotImplementedError

    def q(self, observations: Any, actions: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def distribution(self, observations: Any) -> Any:
        raise NotImplementedError

    def act_where(self, observations: Any, wanted: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        if not wanted.any():
            return otherwise
        if self.sees_every_step or wanted.all():
            return self.act(observations)
        actions = otherwise.copy()
        with self.about(wanted):
            actions[wanted] = self.act(rows_of(observations, wanted))
        return actions

    def affordable(self, wanted: np.ndarray) -> np.ndarray:
        return wanted if self.allowance is None else wanted & (wanted.cumsum() <= self.allowance - self.queries)

    @contextlib.contextmanager
    def about(self, rows: np.ndarray) -> Iterator[None]:
        before = self._copies
        self._copies = rows.nonzero()[0] if before is None else before[rows]
        try:
            yield
        finally:
            self._copies = before

    def _charge(self, queries: int) -> None:
        """Before the expert is called, so that nothing can pass the budget."""
        if self.allowance is not None and self.queries + queries > self.allowance:
            raise AdapMenError("The gate asked for more than query_budget allows. Ask once for each row of a step.")
        self.queries += queries


def length_of(batch: Any) -> int:
    return len(batch if isinstance(batch, np.ndarray) else tree.flatten(batch)[0])


def join_batches(batches: list[Any]) -> Any:
    return tree.map_structure(lambda *parts: np.concatenate(parts), *batches)
