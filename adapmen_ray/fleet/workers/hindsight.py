"""After a crash, asking about the steps that led to it. They show what went wrong while there was time."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.core.messages import Episode, Rows, join_rows, rows_of, select_rows
from adapmen_ray.experts.counted import join_batches
from adapmen_ray.fleet.workers.records import Record, as_rows


class Missed(NamedTuple):
    """Past steps that were not asked about: as the expert takes them, and as labels that lack their actions."""

    observations: Any
    rows: Rows


class Hindsight:
    """Keeps the last steps from one sample batch to the next."""

    def __init__(self, steps_back: Sequence[int]) -> None:
        self._steps_back = steps_back
        self._recent: deque[Record] = deque(maxlen=max(steps_back) + 1)

    def before_crashes(self, records: list[Record], episodes: list[Episode], most: int | None) -> Missed | None:
        """`episodes` are those that ended in these records."""
        chosen: list[tuple[Record, int]] = []
        endings = iter(episodes)
        for record in records:
            self._recent.append(record)
            ended = np.logical_or(record.outcome.terminated, record.outcome.truncated) & record.live
            for copy in ended.nonzero()[0].tolist():
                if next(endings).failed:
                    chosen += self._unasked_steps_of(copy)
        parts = [
            Missed(rows_of(record.step.observations, [copy]), select_rows(as_rows([record]), [copy]))
            for record, copy in chosen[:most]
        ]
        if not parts:
            return None
        return Missed(join_batches([part.observations for part in parts]), join_rows([part.rows for part in parts]))

    def _unasked_steps_of(self, copy: int) -> Iterator[tuple[Record, int]]:
        episode = self._recent[-1].episodes[copy]
        for record in (self._recent[-1 - back] for back in self._steps_back if back < len(self._recent)):
            was_asked = record.decision.asked is None or record.decision.asked[copy]
            if record.live[copy] and record.episodes[copy] == episode and not was_asked:
                yield record, copy
