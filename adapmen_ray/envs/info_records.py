"""Keep what the `info` of a held-out episode says: the sum of each number, and the last value of each key.

A nested key is named with dots. A number that is not finite is kept as None.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from adapmen_ray.core.messages import Episode
from adapmen_ray.envs.stepping import number_in

_DEEPEST, _LONGEST_TEXT = 3, 200


def entries_of(info: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Yield each key with its value, and with the mask by which a vector environment says which copies gave it."""
    for key, value in info.items():
        if isinstance(value, Mapping):
            yield from entries_of(value, f"{prefix}{key}.") if prefix.count(".") < _DEEPEST else ()
        elif not (isinstance(key, str) and key.startswith("_") and key[1:] in info):
            yield f"{prefix}{key}", value, info.get(f"_{key}", True)


def _plain(value: Any) -> str | float | None:
    if isinstance(value, str):
        return value[:_LONGEST_TEXT].encode(errors="replace").decode()
    return float(value) if value is not None and math.isfinite(value) else None


def _with_info(episode: Episode, sums: Mapping[str, float], values: Mapping[str, Any]) -> Episode:
    finite = {key: float(total) if math.isfinite(total) else None for key, total in sums.items()}
    return replace(episode, info_sums=finite, info_values={key: _plain(value) for key, value in values.items()})


class InfoRecord:
    """An InfoRecord follows one episode. The `info` of its reset gives values, and adds nothing to the sums."""

    def __init__(self, first_info: Mapping[str, Any]) -> None:
        self._sums, self._values = dict[str, float](), dict[str, Any]()
        self.add(first_info)
        self._sums.clear()

    def add(self, info: Mapping[str, Any]) -> None:
        for key, value, _ in entries_of(info):
            if isinstance(value, str):
                self._values[key] = value
            elif (number := number_in(value)) is not None:
                self._values[key], self._sums[key] = number, self._sums.get(key, 0) + number

    def added_to(self, episode: Episode) -> Episode:
        return _with_info(episode, self._sums, self._values)


class BatchInfoRecord:
    """A BatchInfoRecord follows one episode in each of a simulator's first `count` copies."""

    def __init__(self, first_info: Mapping[str, Any], count: int) -> None:
        self._sums, self._values = dict[str, np.ndarray](), dict[str, np.ndarray]()
        self.add(first_info, np.ones(count, bool))
        self._sums.clear()

    def add(self, info: Mapping[str, Any], playing: np.ndarray) -> None:
        """Add a step of the copies that are playing. The simulator gives a mask beside each value that we can read."""
        count = len(playing)
        for key, values in info.items():
            if f"_{key}" in info and (rows := playing & np.asarray(info[f"_{key}"][:count], bool)).any():
                given = values[:count][rows]
                self._values.setdefault(key, np.full(count, None))[rows] = given
                if given.dtype != object:
                    self._sums.setdefault(key, np.zeros(count))[rows] += given

    def added_to(self, episode: Episode, copy: int) -> Episode:
        values = {key: column[copy] for key, column in self._values.items() if column[copy] is not None}
        return _with_info(episode, {key: sums[copy] for key, sums in self._sums.items() if key in values}, values)
