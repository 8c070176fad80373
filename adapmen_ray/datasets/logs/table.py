"""A table is what every reader gives: named columns, whose meaning is not known yet."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

_MOST_SHOWN = 20


@dataclass(frozen=True)
class Table:
    """A Table holds one file, or one episode of a file. The first axis of each column counts its rows."""

    name: str
    columns: dict[str, np.ndarray]
    problems: dict[str, str] = field(default_factory=dict)  # Why a column is absent, in case it is needed.
    lines: np.ndarray | None = None  # In a text file, the line of each row.
    is_one_episode: bool = False
    texts: dict[str, pa.ChunkedArray] = field(default_factory=dict)  # A text file has these in place of `columns`.
    separator: str | None = None

    @property
    def size(self) -> int:
        return sum(values.nbytes for values in (*self.columns.values(), *self.texts.values()))

    @property
    def names(self) -> list[str]:
        return [*self.columns, *self.texts, *self.problems]

    def place_of(self, row: int) -> str:
        return f"{self.name}, row {row}" if self.lines is None else f"{self.name}, line {self.lines[row]}"


def repeated_in(names: Sequence[str]) -> dict[str, str]:
    """Return the problem of each name that several columns have."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    return dict.fromkeys(repeated, "is there more than once. Give each column a name of its own")


def listing_of(items: Sequence[object]) -> str:
    more = f" and {len(items) - _MOST_SHOWN:,} more" if items[_MOST_SHOWN:] else ""
    return ", ".join(map(str, items[:_MOST_SHOWN])) + more
