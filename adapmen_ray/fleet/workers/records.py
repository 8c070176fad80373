"""A record keeps one step of a batch of environments, until it becomes a label or is too old to be asked about."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.core.expert import Query
from adapmen_ray.core.gated_policy import GatedStep
from adapmen_ray.core.messages import SHORTFALLS, Episode, Rows, join_batches, join_rows, rows_of, select_rows
from adapmen_ray.envs.batch import Outcome
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.layout import Inputs, as_next


class Record(NamedTuple):
    """This is all that happened in one step of the batch."""

    live: np.ndarray
    counted: np.ndarray  # The live copies whose step counts towards `steps`.
    episodes: np.ndarray
    columns: Inputs
    gated: GatedStep
    outcome: Outcome

    @classmethod
    def unfinished(
        cls, live: np.ndarray, counted: np.ndarray, episodes: np.ndarray, columns: Inputs, gated: GatedStep
    ) -> "Record":
        """Return the record of a step whose outcome is not known, which a reward of NaN marks."""
        never = np.zeros_like(live)
        return cls(live, counted, episodes, columns, gated, Outcome(columns, never * np.nan, never, never))

    @property
    def ended(self) -> np.ndarray:
        return np.logical_or(self.outcome.terminated, self.outcome.truncated) & self.live

    def query(self, copies: Any, head: ActionHead) -> Query:
        """Return a query about some copies as they were on this step."""
        step = self.gated.step
        # An environment may give masks on some steps only, and queries must be alike to be joined.
        masks = np.ones(step.outputs.shape, bool) if step.masks is None and head.takes_masks else step.masks
        return rows_of(Query(step.observations, masks=masks, is_present=False, infos=step.infos), copies)


class Answered(NamedTuple):
    """These are the rows that some answers gave."""

    labels: Rows
    derived: Rows


def as_rows(records: list[Record]) -> Rows:
    """Return the columns of the label files, for every step."""
    gated, outcomes = [each.gated for each in records], [each.outcome for each in records]
    rows = {
        "episode": _join([each.episodes for each in records], np.int64),
        "step": _join([each.step.elapsed for each in gated], np.int64),
        **join_rows([each.columns for each in records]),
        "student_action": _join([each.step.student_actions for each in gated]),
        "action": _join([each.answer.actions for each in gated]),
        "gap": _join([each.scores for each in gated], np.float64),
        "takeover": _join([each.takeovers for each in gated], bool),
        **as_next(join_rows([each.next_columns for each in outcomes])),
        "reward": _join([each.rewards for each in outcomes], np.float64),
        "terminated": _join([each.terminated for each in outcomes], bool),
        "truncated": _join([each.truncated for each in outcomes], bool),
    }
    if gated[0].answer.shortfalls is not None:
        rows[SHORTFALLS] = _join([each.answer.shortfalls for each in gated])
    return rows


def _join(values: Sequence[Any], dtype: Any = None) -> np.ndarray:
    if isinstance(values[0], tuple):
        return np.fromiter(chain.from_iterable(values), dtype)
    return np.concatenate(values, dtype=dtype)


class Hindsight:
    """This finds the steps that led to a crash, which show what went wrong while there was still time."""

    def __init__(self, steps_back: Sequence[int], head: ActionHead, recorded: np.ndarray | None = None) -> None:
        """`recorded` flags the only copies whose steps can become labels."""
        self._steps_back, self._head, self._recorded = steps_back, head, recorded
        self._recent: deque[Record] = deque(maxlen=max(steps_back) + 1)

    def before_crashes(
        self, records: list[Record], episodes: list[Episode], most: int | None, most_each: int | None = None
    ) -> tuple[Query, Rows] | None:
        """Return a query about such steps, and their rows. `episodes` are those that ended in these records."""
        chosen: list[tuple[Record, int]] = []
        endings = iter(episodes)
        for record in records:
            self._recent.append(record)
            for copy in record.ended.nonzero()[0].tolist():
                if next(endings).failed and (self._recorded is None or self._recorded[copy]):
                    chosen += islice(self._unasked_steps_of(copy), most_each)
        if not (chosen := chosen[:most]):
            return None
        tables = {key: as_rows([record]) for key, record in {id(record): record for record, _ in chosen}.items()}
        rows = join_rows([select_rows(tables[id(record)], [copy]) for record, copy in chosen])
        return join_batches([record.query([copy], self._head) for record, copy in chosen]), rows

    def _unasked_steps_of(self, copy: int) -> Iterator[tuple[Record, int]]:
        episode = self._recent[-1].episodes[copy]
        for record in (self._recent[-1 - back] for back in self._steps_back if back < len(self._recent)):
            if record.live[copy] and record.episodes[copy] == episode and not record.gated.asked[copy]:
                yield record, copy
