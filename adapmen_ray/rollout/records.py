"""A record keeps one step of a batch of environments, until it becomes a label or is too old to be asked about."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.core.expert import Query
from adapmen_ray.core.messages import SHORTFALLS, Rows, Step, rows_of, select_rows
from adapmen_ray.envs.batch import Outcome
from adapmen_ray.rollout.answers import Decided
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.layout import Inputs, as_next
from adapmen_ray.transfers import Array, as_type, is_tensor, namespace_of, to_device, to_host

_LARGE_STEP_BYTES = 2**16  # From here on, picking the wanted rows of each step is quicker than joining all first.


@dataclass(slots=True)
class Record:
    """This is all that happened in one step of the batch."""

    live: np.ndarray
    counted: np.ndarray  # The live copies whose step counts towards `steps`.
    episodes: np.ndarray
    elapsed: np.ndarray
    columns: Inputs
    step: Step
    decided: Decided
    outcome: Outcome | None = None  # None if the step was cut off, or is still to be taken.

    @property
    def result(self) -> Outcome:
        """Return the outcome. A reward of NaN marks one that is not known."""
        if self.outcome is not None:
            return self.outcome
        never = np.zeros_like(self.live)
        return Outcome(self.columns, never * np.nan, never, never)

    @property
    def ended(self) -> np.ndarray:
        return np.logical_or(self.result.terminated, self.result.truncated) & self.live

    def query(self, copies: Any, head: ActionHead) -> Query:
        """Return a query about some copies as they were on this step."""
        step = self.step
        # An environment may give masks on some steps only, and queries must be alike to be joined.
        masks = np.ones(step.outputs.shape, bool) if step.masks is None and head.takes_masks else step.masks
        return to_host(rows_of(Query(step.observations, masks=masks, is_present=False, infos=step.infos), copies))


class Answered(NamedTuple):
    """These are the rows that some answers gave."""

    labels: Rows
    derived: Rows


class Steps:
    """This joins some records. Its flags have a place for every copy on every step, and are all on the host."""

    def __init__(self, records: Sequence[Record], riders: Any = None) -> None:
        """Join the records. `riders` are any other tensors, which come to the host in the same copy."""
        self.records, self._decided = records, [each.decided for each in records]
        self.live, self.counted = _join([each.live for each in records]), _join([each.counted for each in records])
        self.given = _join([each.answer.given for each in self._decided])
        self.storable = _join([each.live if each.step.storable is None else each.step.storable for each in records])
        scores, takeovers = [each.scores for each in self._decided], [each.takeovers for each in self._decided]
        self._sample: Array = next(iter(records[0].columns.values()))
        if is_tensor(self._sample):
            are_sound = [each.is_sound for each in self._decided]
            scores, takeovers, are_sound, riders = to_host((scores, takeovers, are_sound, riders))
            for given, is_sound in zip(self.given.reshape(len(records), -1), are_sound, strict=True):
                given &= True if is_sound is None else is_sound
        self.scores, self.takeovers, self.riders = _join(scores, np.float64), _join(takeovers, bool), riders

    @cached_property
    def rewards(self) -> np.ndarray:
        return _join([(each.outcome or each.result).rewards for each in self.records], np.float64)

    def rows(self, *wanted: np.ndarray) -> list[Rows]:
        """Return the columns of the label files for each set of flags. Only those rows leave a device."""
        needed = np.logical_or.reduce(wanted)
        picks = not needed.all() and (is_tensor(self._sample) or self._sample.nbytes >= _LARGE_STEP_BYTES)
        table = self._table(needed if picks else None)
        return [select_rows(table, np.flatnonzero(each[needed] if picks else each)) for each in wanted]

    def _table(self, needed: np.ndarray | None) -> Rows:
        records, outcomes = self.records, [each.outcome or each.result for each in self.records]
        places: Any = None if needed is None else [each.nonzero()[0] for each in needed.reshape(len(records), -1)]
        on_device = to_device(places, self._sample.device) if is_tensor(self._sample) else places

        def join(parts: Sequence[Array], dtype: Any = None) -> Array:
            if places is not None:
                own = (on_device if is_tensor(part) else places for part in parts)
                parts = [
                    _picked(part, where[index]) for index, (part, where) in enumerate(zip(parts, own, strict=True))
                ]
            return _join(parts, dtype)

        def columns(parts: Sequence[Inputs]) -> Inputs:
            return {name: join([part[name] for part in parts]) for name in parts[0]}

        which = slice(None) if needed is None else needed
        rows = {
            "episode": join([each.episodes for each in records], np.int64),
            "step": join([each.elapsed for each in records], np.int64),
            **columns([each.columns for each in records]),
            "student_action": join([each.step.student_actions for each in records]),
            "action": join([each.answer.actions for each in self._decided]),
            "gap": self.scores[which],
            "takeover": self.takeovers[which],
            **as_next(columns([each.next_columns for each in outcomes])),
            "reward": self.rewards[which],
            "terminated": join([each.terminated for each in outcomes], bool),
            "truncated": join([each.truncated for each in outcomes], bool),
        }
        if self._decided[0].answer.shortfalls is not None:
            rows[SHORTFALLS] = as_type(join([each.answer.shortfalls for each in self._decided]), np.float32)
        return to_host(rows)


def _picked(values: Array, places: Array) -> Array:
    return values.index_select(0, places) if is_tensor(values) else np.asarray(values)[places]


def _join(values: Sequence[Any], dtype: Any = None) -> Array:
    if isinstance(values[0], tuple):
        return np.fromiter(chain.from_iterable(values), dtype)
    if (kinds := set(map(type, values))) == {np.ndarray}:
        return np.concatenate(values, dtype=dtype)
    # Steps with action masks are decided on the host, and may lie between others.
    return np.concatenate(to_host(values)) if np.ndarray in kinds else namespace_of(values[0]).concat(values)
