"""Keep what the `info` of an episode says: the sum of each number, and the last value of each key.

A nested key is named with dots. An array counts as its sum, and a number that is not finite is kept as None.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from adapmen_ray.core.messages import Episode
from adapmen_ray.envs.stepping import total_of
from adapmen_ray.transfers import to_host

_DEEPEST, _LONGEST_TEXT = 3, 200


def entries_of(info: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Yield each key with its value, and with the mask by which a vector environment says which copies gave it."""
    for key, value in info.items():
        if isinstance(value, Mapping):
            yield from entries_of(value, f"{prefix}{key}.") if prefix.count(".") < _DEEPEST else ()
        elif not (isinstance(key, str) and key.startswith("_") and key[1:] in info):
            yield f"{prefix}{key}", value, info.get(f"_{key}", True)


class CopiesInfos:
    """This splits a simulator's `info` into one for each copy. It does no work until somebody goes through them."""

    def __init__(self, count: int) -> None:
        self._count = count
        self.show({})

    def show(self, info: Any, restarted: np.ndarray | None = None, reset_info: Any = None) -> None:
        """Take the newest `info`. The copies that were `restarted` after the step have that of the reset."""
        self._info, self._restarted, self._reset_info = info, restarted, reset_info

    def __iter__(self) -> Iterator[Mapping[str, Any]]:
        info, reset_info = to_host((self._info, self._reset_info))
        for copy in range(self._count):
            yield self._part_of(reset_info if reset_info is not None and self._restarted[copy] else info, copy)  # type: ignore[index]

    def _part_of(self, value: Any, copy: int) -> Any:
        if isinstance(value, Mapping):
            masks = {key: value[f"_{key}"] for key in value if f"_{key}" in value}
            keys = (key for key in value if str(key).removeprefix("_") not in masks.keys() - {key})
            return {key: self._part_of(value[key], copy) for key in keys if key not in masks or masks[key][copy]}
        has_rows = isinstance(value, list) or getattr(value, "ndim", 0) > 0
        return value[copy] if has_rows and len(value) == self._count else value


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
        self._sums, self._values, self._unread = dict[str, float](), dict[str, Any](), set[str]()
        self.add(first_info)
        self._sums, self._unread = {}, set()

    def add(self, info: Mapping[str, Any]) -> None:
        for key, value, _ in entries_of(info):
            if (number := total_of(value)) is not None:
                self._values[key], self._sums[key] = number, self._sums.get(key, 0) + number
            elif value is not None:
                self._unread.add(key)
                if isinstance(value, str):
                    self._values[key] = value

    def added_to(self, episode: Episode) -> Episode:
        # A step that has something else where others have a number must not count as 0.
        return _with_info(episode, self._sums | dict.fromkeys(self._unread & self._sums.keys(), math.nan), self._values)


class BatchInfoRecord:
    """A BatchInfoRecord follows the episode of each copy of a simulator."""

    def __init__(self, first_info: Mapping[str, Any], count: int) -> None:
        self._sums, self._values = dict[str, np.ndarray](), dict[str, np.ndarray]()
        self.add(first_info, np.ones(count, bool))
        self._sums.clear()

    def add(self, info: Mapping[str, Any], live: np.ndarray) -> None:
        """Add a step of the live copies. The simulator gives a mask beside each value that we can read."""
        for key, values in info.items():
            if f"_{key}" in info and values.ndim == 1 and (rows := live & info[f"_{key}"]).any():
                self._values.setdefault(key, np.full(len(live), None))[rows] = values[rows]
                if values.dtype != object:
                    self._sums.setdefault(key, np.zeros(len(live)))[rows] += values[rows]

    def take_for(self, episode: Episode, copy: int) -> Episode:
        """Return a copy's episode with what its `info` has said, and start on its next one."""
        values = {key: column[copy] for key, column in self._values.items() if column[copy] is not None}
        sums = {key: column[copy] for key, column in self._sums.items() if key in values}
        for key in values:
            self._values[key][copy] = None
        for key in sums:
            self._sums[key][copy] = 0
        return _with_info(episode, sums, values)
