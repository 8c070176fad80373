"""Work out where a table's episodes start and end, from whichever marks it has."""

from collections.abc import Mapping

import numpy as np

from adapmen_ray.experts.fitting.logs.columns import Columns

MARKS = ("episode", "step", "start", "done", "terminated", "truncated")
Marks = Mapping[str, np.ndarray]


def is_set(marks: Marks, name: str, count: int) -> np.ndarray:
    return np.nan_to_num(marks[name].astype(float)) != 0 if name in marks else np.zeros(count, bool)


def listed_starts(columns: Columns, count: int) -> np.ndarray | None:
    """Return the rows at which episodes start, if the table has a list with an entry for each episode."""
    for name in ("indices", "episode_ends", "meta/episode_ends", "episode_lengths"):
        values = columns.table.columns.get(name)
        if values is not None and values.ndim == 1 and len(values) < count and values.dtype.kind in "iuf":
            ends = (values.cumsum() if name == "episode_lengths" else values).astype(np.int64)
            return np.unique([0, *ends[(ends > 0) & (ends < count)]])
    return None


def order_of(marks: Marks, count: int) -> np.ndarray:
    """Return the rows by episode, since several environments may have written in turn, and then by step."""
    if "episode" not in marks:
        return np.arange(count)
    _, firsts, codes = np.unique(marks["episode"].astype(str), return_index=True, return_inverse=True)
    episodes, steps = firsts[codes], marks.get("step")
    if steps is not None and len(np.unique(np.column_stack((episodes, steps)), axis=0)) == count:
        return np.lexsort((steps, episodes))
    return np.argsort(episodes, kind="stable")


def starts_of(marks: Marks, count: int) -> np.ndarray:
    """Return a flag for each row, which is true where an episode starts. The rows must be in order."""
    starts = is_set(marks, "start", count)
    starts[0] = True
    if "step" in marks:
        starts[1:] |= marks["step"][1:] < marks["step"][:-1]
    if "episode" in marks:  # A flag may then stay up after a success, while the episode goes on.
        names = marks["episode"].astype(str)
        starts[1:] |= names[1:] != names[:-1]
    else:
        for name in ("done", "terminated", "truncated"):
            starts[1:] |= is_set(marks, name, count)[:-1]
    return starts
