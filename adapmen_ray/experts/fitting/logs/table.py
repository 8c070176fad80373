"""A table is what every reader gives: named arrays, whose meaning is not known yet."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Table:
    """A Table holds one file, or one episode of a file. The first axis of each column counts its rows."""

    name: str
    columns: dict[str, np.ndarray]
    # Why a column is absent or has no numbers. That only matters if the column is needed.
    problems: dict[str, str] = field(default_factory=dict)
    lines: np.ndarray | None = None  # In a text file, the line of each row.
    is_one_episode: bool = False

    def place_of(self, row: int) -> str:
        return f"{self.name}, row {row}" if self.lines is None else f"{self.name}, line {self.lines[row]}"
