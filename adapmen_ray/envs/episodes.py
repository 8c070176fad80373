"""Make an episode's record from its rewards and `info`."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from adapmen_ray import registry
from adapmen_ray.core.messages import TRAINING_COST, Episode, Sums
from adapmen_ray.envs.stepping import number_in
from adapmen_ray.errors import AdapMenError

_SUCCESS_KEYS = ("is_success", "success")


def info_keys() -> tuple[str, ...]:
    """Return every key that is read from an `info`."""
    return *_SUCCESS_KEYS, "cost", *registry.episode_flags(), *registry.step_counts()


def check_finite(*values: Any) -> None:
    if not all(np.isfinite(each).all() for each in values):
        raise AdapMenError("The environment gave a reward of NaN or infinity. Correct it or wrap it.")


def looks_like_failure(last: float, mean_size: float, worst: float, best: float) -> bool:
    """Guess from its last reward and the earlier ones whether a terminated episode that reports no success failed.

    A last reward that stands out is the task's verdict. Otherwise ending is a failure, unless every step was a cost.
    """
    if abs(last) > min(10 * mean_size, 3 * max(best, -worst, 0)):
        return last < 0
    return best >= 0


def _finite_number(value: Any) -> float | None:
    """Return the value if it is a finite number.

    Anything else in an `info` may have another meaning, and gives None.
    """
    number = number_in(value)
    return number if number is not None and math.isfinite(number) else None


def success_in(info: Mapping[str, Any]) -> bool | None:
    """Return whether a step's `info` reports a success, or None if it does not say."""
    for key in _SUCCESS_KEYS:
        if key in info and (value := _finite_number(info[key])) is not None:
            return bool(value)
    return None


def successes_in(info: Mapping[str, Any], live: np.ndarray) -> np.ndarray:
    """Return 1 or 0 for each copy of a batch whose `info` says whether it succeeds, and NaN for the others."""
    successes = np.full(len(live), np.nan)
    for key in reversed(_SUCCESS_KEYS):
        if getattr(info.get(key), "shape", ())[:1] == live.shape:
            try:
                values = np.asarray(info[key], float).reshape(live.shape)
            except (TypeError, ValueError):
                values = np.array([number_in(each) for each in info[key]], float)
            np.copyto(successes, values != 0, where=live & info.get(f"_{key}", True) & np.isfinite(values))
    return successes


def _record(
    total: float, length: int, cost: float | None, last_info: Mapping[str, Any], failure: bool | None, once: bool | None
) -> Episode:
    """Make an episode's record. `failure` is the guess from the rewards, or None if the episode was only truncated."""
    if not math.isfinite(total):
        check_finite(total)
    given = (name for name in registry.episode_flags() if name in last_info) if last_info else ()
    flags = {name: bool(value) for name in given if (value := _finite_number(last_info[name])) is not None}
    success = success_in(last_info)
    failed = failure is not None and (failure if success is None else not success)
    return Episode(total, length, success, cost, bool(failed), flags, success_once=once)


class StepCounts:
    """StepCounts adds up the cost and what plug-ins count on each step, also in episodes that never finish."""

    def __init__(self) -> None:
        self._names = {"cost": TRAINING_COST} | {key: key for key in registry.step_counts()}  # By their key in `info`.
        self._sums: Sums = {}

    def add(self, info: Mapping[str, Any]) -> None:
        for key, name in self._names.items():
            if key in info and (count := _finite_number(info[key])) is not None:
                self.count(name, count)

    def count(self, name: str, amount: float) -> None:
        self._sums[name] = self._sums.get(name, 0) + amount

    def add_batch(self, info: Mapping[str, Any], live: np.ndarray) -> None:
        for key, name in self._names.items():
            if getattr(info.get(key), "shape", None) == live.shape:
                with contextlib.suppress(TypeError, ValueError):
                    counts = np.asarray(info[key], float)
                    self.count(name, float(counts[live & info.get(f"_{key}", True) & np.isfinite(counts)].sum()))

    def take(self) -> Sums:
        """Return the counts gathered since the last call, and reset them."""
        sums, self._sums = self._sums, {}
        return sums


class EpisodeTracker:
    """An EpisodeTracker adds up the rewards and costs of one episode."""

    def __init__(self) -> None:
        self.rewards: list[float] = []
        self._cost: float | None = None
        self._success_once: bool | None = None

    def add(self, reward: float, info: Mapping[str, Any]) -> None:
        self.rewards.append(reward)
        if not self._success_once and (success := success_in(info)) is not None:
            self._success_once = success
        if "cost" in info and (cost := _finite_number(info["cost"])) is not None:
            self._cost = (self._cost or 0.0) + cost

    def finish(self, terminated: bool, last_info: Mapping[str, Any]) -> Episode:
        *earlier, last = self.rewards
        failure = None
        if terminated:
            mean_size = sum(map(abs, earlier)) / max(len(earlier), 1)
            failure = looks_like_failure(
                last, mean_size, min(earlier, default=math.inf), max(earlier, default=-math.inf)
            )
        return _record(sum(self.rewards), len(self.rewards), self._cost, last_info, failure, self._success_once)


class VectorTracker:
    """A VectorTracker adds up the episodes of all the copies of a vector environment at once."""

    _EMPTY = np.array([0, 0, math.inf, -math.inf, 0, 0, math.nan])[:, None]

    def __init__(self, count: int) -> None:
        self._table = self._EMPTY.repeat(count, 1)
        self._total, self._sizes, self._worst, self._best, self._cost, self._has_cost, self._once = self._table
        self._last = np.zeros(count)
        self._going_on = np.zeros(count, bool)  # The last reward belongs to the episode in progress.

    def add(self, rewards: np.ndarray, info: dict[str, Any], live: np.ndarray) -> None:
        """Add one step of every copy. Copies that are not `live` only spent the step on a reset."""
        self._sizes += np.abs(self._last) * self._going_on
        np.minimum(self._worst, self._last, out=self._worst, where=self._going_on)
        np.maximum(self._best, self._last, out=self._best, where=self._going_on)
        self._last, self._going_on = rewards, live.copy()
        np.add(self._total, rewards, out=self._total, where=live)
        if any(key in info for key in _SUCCESS_KEYS):
            np.fmax(self._once, successes_in(info, live), out=self._once)
        if "cost" in info:
            with contextlib.suppress(TypeError, ValueError):
                costs = np.asarray(info["cost"], float).reshape(live.shape)
                reported = live & info.get("_cost", True) & np.isfinite(costs)
                self._cost[reported] += costs[reported]
                self._has_cost[reported] = 1

    def finish(
        self, ended: np.ndarray, lengths: np.ndarray, terminated: np.ndarray, info: dict[str, Any]
    ) -> list[Episode]:
        keys = [key for key in info_keys() if getattr(info.get(key), "shape", ())[:1] == terminated.shape]
        episodes = []
        rows = np.vstack((self._table[:, ended], lengths[ended], terminated[ended], self._last[ended])).T.tolist()
        for index, row in zip(ended.tolist(), rows, strict=True):
            total, sizes, worst, best, cost, has_cost, once, length, is_terminated, last = row
            # Gymnasium marks the copies that gave a key with a mask beside it.
            own_info = {key: info[key][index] for key in keys if f"_{key}" not in info or info[f"_{key}"][index]}
            failure = looks_like_failure(last, sizes / max(length - 1, 1), worst, best) if is_terminated else None
            success_once = None if math.isnan(once) else bool(once)
            episodes.append(_record(total, int(length), cost if has_cost else None, own_info, failure, success_once))
        self._table[:, ended], self._going_on[ended] = self._EMPTY, False
        return episodes
