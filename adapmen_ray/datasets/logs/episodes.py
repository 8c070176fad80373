"""Work out where a table's episodes start and end, from whichever marks it has."""

import unicodedata
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from adapmen_ray.datasets.logs.columns import Columns
from adapmen_ray.errors import AdapMenError

MARKS = ("episode", "step", "start", "done", "terminated", "truncated")
Marks = Mapping[str, np.ndarray]


def is_set(marks: Marks, name: str, count: int) -> np.ndarray:
    return np.nan_to_num(marks[name].astype(float)) != 0 if name in marks else np.zeros(count, bool)


def numbered(columns: Columns, name: str) -> np.ndarray:
    """Return the episode of each row as a number. Episodes are counted in the order in which they first appear."""
    labels = columns.labels(name)
    encoded = pa.array(labels.ravel(), from_pandas=True).dictionary_encode(null_encoding="encode")
    codes, numbers = encoded.indices.to_numpy(), dict[str, int]()
    # One number may be typed in several ways, such as 1 and 1.0.
    names = [unicodedata.normalize("NFKC", str(each)).removesuffix(".0") for each in encoded.dictionary.to_pylist()]
    if missing := [code for code, each in enumerate(names) if each.lower() in ("", "none", "nan", "n/a", "null")]:
        place = columns.table.place_of(int(np.argmax(codes == missing[0])))
        raise AdapMenError(f"{place}: '{name}' is empty. Give each row its episode.")
    return np.array([numbers.setdefault(each, len(numbers)) for each in names], int)[codes].reshape(labels.shape)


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
    if "step" in marks:
        order = np.lexsort((marks["step"], marks["episode"]))
        if not ((np.diff(marks["episode"][order]) == 0) & (np.diff(marks["step"][order]) == 0)).any():
            return order
    return np.argsort(marks["episode"], kind="stable")


def starts_of(marks: Marks, count: int) -> np.ndarray:
    """Return a flag for each row, which is true where an episode starts. The rows must be in order."""
    starts = is_set(marks, "start", count)
    starts[0] = True
    if "step" in marks:
        starts[1:] |= marks["step"][1:] < marks["step"][:-1]
    if "episode" in marks:  # A flag may then stay up after a success, while the episode goes on.
        starts[1:] |= np.diff(marks["episode"]) != 0
    return starts | follows_a_flag(marks, count)


def follows_a_flag(marks: Marks, count: int) -> np.ndarray:
    """Return a flag for each row, which is true if only a flag in the row before says that an episode has ended."""
    ends = np.logical_or.reduce([is_set(marks, name, count) for name in ("done", "terminated", "truncated")])
    return np.append(False, ends[:-1]) & ("episode" not in marks)
