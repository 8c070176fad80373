"""Recognise an expert that hands out actions which it computed in an earlier call. This spends no query."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.experts.state.contents import Content, Path, contents_of
from adapmen_ray.spaces.heads.base import ActionHead

_TOLERANCE = 1e-6


class QueueWatch:
    """A watch compares what one expert object holds before and after each call.

    A queue is filled by one call and read by the next. That sets it apart from a memory or a warm start, which every
    call writes, and from a table or a list of waypoints, which no call fills.
    """

    def __init__(self, expert: Any, head: ActionHead) -> None:
        self._expert, self._size = expert, math.prod(head.shape)
        space = head.space
        self._bounds = (space.low.ravel(), space.high.ravel()) if isinstance(space, spaces.Box) else None
        self.forget()

    def forget(self) -> None:
        """Start afresh, since something other than a call has changed the expert."""
        self._contents: dict[Path, Content] | None = None
        self._growth: dict[Path, int] = {}  # What the last call added to each container.
        self._positions: dict[Path, np.ndarray] = {}  # The rows of each table that the last call may have returned.

    def before_call(self) -> None:
        if self._contents is None:
            self._contents = self._look()

    def after_call(self, actions: np.ndarray) -> tuple[bool, bool]:
        """Say whether these actions seem to come from a queue, and whether that is beyond doubt."""
        before, after = self._contents or {}, self._look()
        changed = {path for path, content in after.items() if not content.is_same_as(before.get(path))}
        actions = actions.reshape(len(actions), -1)
        is_sure = any(self._was_popped(before[path], after.get(path), path, actions) for path in self._growth)
        is_likely, positions = False, {}
        for path in self._positions.keys() & after.keys() - changed:
            table = self._table_of(after[path])
            assert table is not None
            following = self._positions[path][self._positions[path] + 1 < len(table)] + 1
            if len(following := following[_is_among(table[following], actions)]):
                positions[path] = following
                is_sure |= bool((table[following] != table[following - 1]).any())
                # Equal rows could also be a history of actions, but then the call would have changed something.
                is_likely |= not changed
        growth = {}
        for path in changed:
            old, new = before.get(path), after[path]
            if (added := new.length - (old.length if old else 0)) > 0:
                growth[path] = added
            if new.length > 1 and (table := self._table_of(new)) is not None:
                found = _is_among(table, actions).nonzero()[0]
                if len(found) and self._rows_written(old, new) > 1:
                    positions[path] = found
        self._contents, self._growth, self._positions = after, growth, positions
        return is_sure or is_likely, is_sure

    def _look(self) -> dict[Path, Content]:
        try:
            return contents_of(self._expert, self._size)
        except Exception:  # The expert may hold anything, and a thread of its own may be changing it.
            return {}

    def _was_popped(self, before: Content, after: Content | None, path: Path, actions: np.ndarray) -> bool:
        """Say whether a call took items from one end of a container that the call before had filled."""
        if after is None or after.length >= before.length:
            return False
        if before.numbers is not None and after.numbers is not None:
            size = len(after.numbers)
            ends = before.numbers[:size], before.numbers[len(before.numbers) - size :]
            if not any(np.array_equal(end, after.numbers) for end in ends):
                return False  # It was solved again, over a shorter horizon.
        table = self._table_of(before)
        return self._growth[path] > 1 or (table is not None and bool(_is_among(table, actions).any()))

    def _table_of(self, content: Content) -> np.ndarray | None:
        """Return the numbers as rows of actions, clipped as an answer is, if they have that shape."""
        if content.numbers is None or len(content.numbers) % self._size:
            return None
        table = content.numbers.reshape(-1, self._size)
        return table if self._bounds is None else np.minimum(np.maximum(table, self._bounds[0]), self._bounds[1])

    def _rows_written(self, before: Content | None, after: Content) -> int:
        """Count the rows that a call has filled in. A new container counts from zeros, as a history would start."""
        assert after.numbers is not None
        old = np.zeros(len(after.numbers))
        if before is not None and before.holder is after.holder and before.numbers is not None:
            old[: len(before.numbers)] = before.numbers[: len(old)]
        return int(np.count_nonzero((after.numbers != old).reshape(-1, self._size).any(1)))


def _is_among(rows: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Return a flag for each row, which is true if it equals one of the first few actions."""
    actions = actions[:16].astype(float)
    return (np.abs(rows[:, None] - actions) <= _TOLERANCE * (1 + np.abs(actions))).all(2).any(1)
