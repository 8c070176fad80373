"""Turn the tables of a log into transitions, once the environment's spaces are known."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.core.messages import Rows, join_rows
from adapmen_ray.datasets.doubts import Doubts
from adapmen_ray.datasets.logs import episodes
from adapmen_ray.datasets.logs.columns import USUAL_NAMES, Columns, plain
from adapmen_ray.datasets.logs.matching import Leaves, Matcher, NoSuchColumnError
from adapmen_ray.datasets.logs.table import Table, listing_of
from adapmen_ray.datasets.transitions import Transitions
from adapmen_ray.errors import AdapMenError, suggestion
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.layout import Layout, as_next, name_of, select_keys
from adapmen_ray.spaces.nesting import KeyPath, leaves_of, nest
from adapmen_ray.spaces.text import is_text

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Log:
    """A Log is a recording that states no spaces. `stated` is the setting `data_columns`."""

    name: str
    tables: Sequence[Table]
    stated: Mapping[str, Sequence[str]]

    def in_spaces(
        self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any], keys: Sequence[str] | None = None
    ) -> Transitions:
        """Return the steps in these spaces. Of the observation, only the `keys` must be in the log."""
        reader = _Reader(observation_space, action_space, keys)
        self._check_roles(reader)
        rows = join_rows(reader.rows_of(Columns(table, self.stated)) for table in self.tables)
        if len(rows.get("start", ())) < 2:
            raise AdapMenError(f"{self.name} has fewer than 2 steps. Give a longer log.")
        if closing := reader.closing_rows:
            logger.warning("These rows have no action, so they only end their episodes: %s.", listing_of(closing))
        starts, done = rows.pop("start"), rows.pop("done")
        episode = starts.cumsum() - 1
        step, is_last = np.arange(len(starts)) - starts.nonzero()[0][episode], np.roll(starts, -1)
        # A plain `done` does not say why. The longest episodes are taken to have met a time limit.
        terminated = is_last & (rows["terminated"] | (done & (step < step.max())))
        rows |= {"episode": episode, "step": step, "terminated": terminated, "truncated": is_last & ~terminated}
        has_ends = len(self.tables) > 1 or reader.has_marks
        return Transitions(observation_space, action_space, rows, self.name, reader.doubts, has_ends)

    def _check_roles(self, reader: "_Reader") -> None:
        known = [*USUAL_NAMES, *(name_of("action", path) for path in reader.actions)]
        known += [name_of(role, path) for role in ("observation", "next_observation") for path in reader.layout.leaves]
        for role in self.stated.keys() - known:
            shown, choices = role.replace("/", "."), [each.replace("/", ".") for each in dict.fromkeys(known)]
            raise AdapMenError(
                f"data_columns.{shown} stands for nothing in this environment.{suggestion(shown, choices)} "
                f"Choose from {', '.join(choices)}."
            )


class _Reader:
    """This reads one table after another for the same spaces."""

    def __init__(
        self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any], keys: Sequence[str] | None
    ) -> None:
        self.layout, self._head = Layout(observation_space), head_for(action_space)
        self.actions = dict(leaves_of(action_space))
        self._seen = [path for path, _ in leaves_of(select_keys(observation_space, keys))]
        self._shared = self.actions.keys() & self.layout.leaves.keys()
        self._keys = [plain(str(path[0])) for path in (*self.actions, *self.layout.leaves) if path]
        self.doubts, self.has_marks, self.closing_rows = Doubts(), False, list[str]()

    def rows_of(self, columns: Columns) -> Rows:
        table = columns.table
        actions = Matcher(columns, "action", self.doubts, self._shared).find(self._head.space, self.actions)
        seen = Matcher(columns, "observation", self.doubts, self._shared).find(self.layout.space, self._seen)
        marks = self._marks_in(columns, min(map(len, actions.values())))
        if not (count := self._count(table, actions, seen, marks)):
            return {}
        following = self._next_in(columns)
        columns.check_decimal_marks()
        order = episodes.order_of({name: values[:count] for name, values in marks.items()}, count)
        marks = {name: values[order] for name, values in marks.items()}
        starts = episodes.starts_of({} if table.is_one_episode else marks, count)
        self.has_marks |= table.is_one_episode or bool(marks.keys() & episodes.MARKS)

        # A row without an action may close an episode, to give its last observation. Any other is refused.
        is_idle = np.logical_and.reduce([_is_empty(values[order]) for values in actions.values()])
        follows_a_step = np.append(False, ~is_idle[:-1])
        closes = is_idle & follows_a_step & np.where(starts, episodes.follows_a_flag(marks, count), np.roll(starts, -1))
        self.closing_rows += [table.place_of(row) for row in order[closes]]
        starts = (starts & ~closes) | np.roll(closes, 1)
        starts[0], kept = True, ~closes
        self._check(table, "action", actions, self.actions, order[kept])
        chosen = nest(self._head.space, lambda path: actions[path][order[kept]])
        rows = {"action": self.doubts.read_actions(table.name, chosen, int(kept.sum()), self._head)}

        places = {path: _places(len(values), order, starts) for path, values in seen.items()}
        now, after = ({path: seen[path][pair[which][kept]] for path, pair in places.items()} for which in (0, 1))
        needed, is_last = {path: self.layout.leaves[path].space for path in self._seen}, np.roll(starts[kept], -1)
        for path, leaf in needed.items():
            self._check(table, "observation", seen, {path: leaf}, np.concatenate([each[kept] for each in places[path]]))
        for path in following.keys() & now.keys():
            values = following[path]
            if len(values) < count and path not in needed:
                continue
            if len(values) < count:
                raise AdapMenError(
                    f"In {table.name}, the {name_of('next_observation', path)} has {len(values)} rows, and there are "
                    f"{count} steps. Give a row for each step."
                )
            # Nothing follows an episode's last step, so its cell may be empty.
            is_given = ~(is_last & _is_empty(values[order[kept]]))
            if path in needed:
                self._check(table, "next_observation", following, {path: needed[path]}, order[kept][is_given])
            after[path] = np.where(is_given.reshape(-1, *[1] * (values.ndim - 1)), values[order[kept]], after[path])
        rows |= self._encode(now, after, len(rows["action"]))
        rows |= {name: episodes.is_set(marks, name, count)[kept] for name in ("done", "terminated")}
        rows["done"] &= ~episodes.is_set(marks, "truncated", count)[kept] & ("terminated" not in marks)
        reward = marks["reward"].astype(np.float64) if "reward" in marks else np.full(count, np.nan)
        return rows | {"start": starts[kept], "reward": reward[kept]}

    def _marks_in(self, columns: Columns, count: int) -> Rows:
        """Return the rewards, and whatever tells episodes apart, with one value for each row."""
        marks = {}
        for role in ("reward", *episodes.MARKS):
            if name := columns.one_for(role, self._keys):
                values = episodes.numbered(columns, name) if role == "episode" else columns.numbers([name])
                if values.size != len(values):
                    raise AdapMenError(
                        f"In {columns.table.name}, '{name}' has the shape {values.shape}. Give one value for each step."
                    )
                marks[role] = values.ravel()
        if (listed := episodes.listed_starts(columns, count)) is not None:
            ends = np.append(listed[1:], count) - 1
            for role in marks.keys() & {"done", "terminated", "truncated"}:
                if len(marks[role]) == len(ends):
                    marks[role] = np.isin(np.arange(count), ends[marks[role] != 0])
            marks["start"] = np.isin(np.arange(count), listed)
        return marks

    def _count(self, table: Table, actions: Leaves, seen: Leaves, marks: Rows) -> int:
        """Return the number of rows to use. Observations may also have the last one of the log, or of each episode."""
        steps = {name_of("action", path): len(values) for path, values in actions.items()}
        steps |= {name: len(values) for name, values in marks.items()}
        shown = {name_of("observation", path): len(seen[path]) for path in self._seen}
        count = min(*steps.values(), *shown.values())
        cut = {} if table.is_one_episode else {name: values[:count] for name, values in marks.items()}
        lengths = (count, count + 1, count + (int(episodes.starts_of(cut, count).sum()) if count else 0))
        for path in [path for path in seen if path not in self._seen and len(seen[path]) not in lengths]:
            del seen[path]
        if set(steps.values()) != {count} or not set(shown.values()) <= set(lengths):
            if not table.is_one_episode and max(*steps.values(), *shown.values()) > count + 1:
                listing = ", ".join(f"{name} has {length}" for name, length in (shown | steps).items())
                raise AdapMenError(
                    f"The columns of {table.name} differ in length: {listing}. Give a row for each step."
                )
            self.doubts.add_uneven(table.name, shown | steps)
        return count

    def _next_in(self, columns: Columns) -> Leaves:
        try:
            return Matcher(columns, "next_observation", Doubts(), self._shared).find(self.layout.space, self._seen)
        except NoSuchColumnError:
            if any(role.startswith("next_observation") for role in columns.stated_roles):
                raise
            return {}

    def _check(
        self, table: Table, role: str, found: Leaves, leaves: Mapping[KeyPath, spaces.Space[Any]], rows: np.ndarray
    ) -> None:
        for path, leaf in leaves.items():
            if len(wrong := rows[~_is_valid(found[path], leaf)[rows]]):
                value = np.array2string(found[path][wrong[0]], threshold=8)
                problem = "has an empty cell, NaN or infinity" if "n" in value else f"is not in {leaf}"
                raise AdapMenError(
                    f"{table.place_of(int(wrong[0]))}: the {name_of(role, path)} {value} {problem}. Correct or remove "
                    "that row. Each row holds an observation and the action that was then taken."
                )

    def _encode(self, now: Leaves, after: Leaves, count: int) -> Rows:
        """Return both observations as columns. A key with a bad value, which nothing needs, is left blank in both."""
        leaves = self.layout.leaves
        valid = [path for path in now if all(_is_valid(each[path], leaves[path].space).all() for each in (now, after))]
        first, second = ({path: leaves[path].encode(each[path]) for path in valid} for each in (now, after))
        return self.layout.join(first, count) | as_next(self.layout.join(second, count))


def _places(length: int, order: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where a column of this length has the observation before each step, and the one after it."""
    if length == len(order) + starts.sum():
        return (before := order + starts.cumsum() - 1), before + 1
    return order, np.where(np.roll(starts, -1), order, np.roll(order, -1))


def _is_empty(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        return np.zeros(len(values), bool)
    return np.isnan(values).all(tuple(range(1, values.ndim)))


def _is_valid(values: np.ndarray, leaf: spaces.Space[Any]) -> np.ndarray:
    """Return a flag for each row, which is true if its values are finite and any choices among them exist."""
    if is_text(leaf) or (isinstance(leaf, spaces.Box) and values.dtype.kind != "f"):
        return np.ones(len(values), bool)
    valid = np.abs(values) <= np.finfo(np.float32).max  # A larger number would be stored as infinity.
    if not isinstance(leaf, spaces.Box):
        index = values.astype(float) - getattr(leaf, "start", 0)
        choices = 2 if isinstance(leaf, spaces.MultiBinary) else getattr(leaf, "nvec", getattr(leaf, "n", 0))
        valid &= (index >= 0) & (index < choices) & (index == np.rint(index))
    return valid.all(tuple(range(1, valid.ndim)))
