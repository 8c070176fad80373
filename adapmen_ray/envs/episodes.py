"""Make an episode's record from its rewards and `info`."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray import registry
from adapmen_ray.core.messages import TRAINING_COST, UNEXPLAINED, Episode, Sums, flags
from adapmen_ray.envs.info_records import BatchInfoRecord, InfoRecord
from adapmen_ray.envs.stepping import number_in, total_of
from adapmen_ray.errors import AdapMenError

_SUCCESS_KEYS = ("is_success", "success")


class EpisodeRules(NamedTuple):
    """These say how an episode's ending is read, and how much of its `info` goes into its record."""

    terminated_means: str | None = None
    keeps_info: bool = False


def info_keys() -> tuple[str, ...]:
    """Return every key that is read from an `info`."""
    return *_SUCCESS_KEYS, "cost", *registry.episode_flags(), *registry.step_counts()


def check_finite(*values: Any) -> None:
    if not all(np.isfinite(each).all() for each in values):
        raise AdapMenError("The environment gave a reward of NaN or infinity. Correct it or wrap it.")


def _finite_number(value: Any) -> float | None:
    """Return the value if it is a finite number.

    Anything else in an `info` may have another meaning, and gives None.
    """
    number = number_in(value)
    return number if number is not None and math.isfinite(number) else None


def _finite_total(value: Any) -> float | None:
    total = total_of(value)
    return total if total is not None and math.isfinite(total) else None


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
    played: Episode, last_reward: float, terminated: bool, last_info: Mapping[str, Any], terminated_means: str | None
) -> Episode:
    """Complete an episode's record with how it ended. A termination that nothing explains counts as a failure."""
    if not math.isfinite(played.total_reward):
        check_finite(played.total_reward)
    given = (name for name in registry.episode_flags() if name in last_info) if last_info else ()
    marks = {name: bool(value) for name in given if (value := _finite_number(last_info[name])) is not None}
    success, once = success_in(last_info), played.success_once
    if success is None and terminated_means in ("goal", "last-reward"):
        success = bool(terminated and (terminated_means == "goal" or last_reward > 0))
        once = bool(once or success)
    if terminated and success is None and terminated_means is None:
        marks[UNEXPLAINED] = True
    failed = bool(terminated and not success)
    return Episode(played.total_reward, played.length, success, played.cost, failed, marks, success_once=once)


class StepCounts:
    """StepCounts adds up the cost and what plug-ins count on each step, also in episodes that never finish."""

    def __init__(self) -> None:
        self._names = {"cost": TRAINING_COST} | {key: key for key in registry.step_counts()}  # By their key in `info`.
        self._sums: Sums = {}

    def add(self, info: Mapping[str, Any]) -> None:
        for key, name in self._names.items():
            if key in info and (count := _finite_total(info[key])) is not None:
                self._count(name, count)

    def _count(self, name: str, amount: float) -> None:
        self._sums[name] = self._sums.get(name, 0) + amount

    def add_batch(self, info: Mapping[str, Any], live: np.ndarray) -> None:
        for key, name in self._names.items():
            if getattr(info.get(key), "shape", None) == live.shape:
                with contextlib.suppress(TypeError, ValueError):
                    counts = np.asarray(info[key], float)
                    self._count(name, float(counts[live & info.get(f"_{key}", True) & np.isfinite(counts)].sum()))

    def take(self) -> Sums:
        """Return the counts gathered since the last call, and reset them."""
        sums, self._sums = self._sums, {}
        return sums


class EpisodeTracker:
    """An EpisodeTracker adds up the rewards and costs of one episode."""

    def __init__(self, rules: EpisodeRules, first_info: Mapping[str, Any]) -> None:
        self.rewards: list[float] = []
        self.successes_in_a_row = 0
        self._rules, self._infos = rules, InfoRecord(first_info) if rules.keeps_info else None
        self._cost: float | None = None
        self._step_cost = 0.0
        self.cost_has_begun = False  # The last step had a cost, and the one before it had none.
        self._success_once: bool | None = None

    def add(self, reward: float, info: Mapping[str, Any]) -> None:
        self.rewards.append(reward)
        success = success_in(info) if info else None
        self.successes_in_a_row = self.successes_in_a_row + 1 if success else 0
        if not self._success_once and success is not None:
            self._success_once = success
        if (cost := _finite_total(info["cost"]) if "cost" in info else None) is not None:
            self._cost = (self._cost or 0.0) + cost
        self.cost_has_begun, self._step_cost = self._step_cost <= 0 < (cost or 0), cost or 0
        if self._infos:
            self._infos.add(info)

    def finish(self, terminated: bool, last_info: Mapping[str, Any]) -> Episode:
        played = Episode(sum(self.rewards), len(self.rewards), cost=self._cost, success_once=self._success_once)
        episode = _record(played, self.rewards[-1], terminated, last_info, self._rules.terminated_means)
        return self._infos.added_to(episode) if self._infos else episode


class VectorTracker:
    """A VectorTracker adds up the episodes of all the copies of a vector environment at once."""

    _EMPTY = np.array([0, 0, 0, 0, math.nan])[:, None]

    def __init__(self, count: int, rules: EpisodeRules, first_info: Mapping[str, Any]) -> None:
        self._table = self._EMPTY.repeat(count, 1)
        self._total, self._last, self._cost, self._has_cost, self._once = self._table
        self._had_cost = np.zeros(count, bool)  # On the last step.
        self.new_costs: np.ndarray | None = None  # The copies whose cost began on that step, if there are any.
        self._rules, self._infos = rules, BatchInfoRecord(first_info, count) if rules.keeps_info else None

    def add(self, rewards: np.ndarray, info: dict[str, Any], live: np.ndarray) -> None:
        """Add one step of every copy. Copies that are not `live` only spent the step on a reset."""
        self._last[:] = rewards
        np.add(self._total, rewards, out=self._total, where=live)
        if any(key in info for key in _SUCCESS_KEYS):
            np.fmax(self._once, successes_in(info, live), out=self._once)
        had_cost, self._had_cost, self.new_costs = self._had_cost, flags(len(live), False), None
        if "cost" in info:
            with contextlib.suppress(TypeError, ValueError):
                costs = np.asarray(info["cost"], float).reshape(len(live), -1).sum(1)
                reported = live & info.get("_cost", True) & np.isfinite(costs)
                self._cost[reported] += costs[reported]
                self._has_cost[reported], self._had_cost = 1, reported & (costs > 0)
                self.new_costs = begun if (begun := self._had_cost & ~had_cost).any() else None
        if self._infos:
            self._infos.add(info, live)

    def finish(
        self, ended: np.ndarray, lengths: np.ndarray, terminated: np.ndarray, info: dict[str, Any]
    ) -> list[Episode]:
        keys = [key for key in info_keys() if getattr(info.get(key), "shape", ())[:1] == terminated.shape]
        episodes = []
        rows = np.vstack((self._table[:, ended], lengths[ended], terminated[ended])).T.tolist()
        for index, (total, last, cost, has_cost, once, length, is_terminated) in zip(ended.tolist(), rows, strict=True):
            # Gymnasium marks the copies that gave a key with a mask beside it.
            own_info = {key: info[key][index] for key in keys if f"_{key}" not in info or info[f"_{key}"][index]}
            success_once = None if math.isnan(once) else bool(once)
            played = Episode(total, int(length), cost=cost if has_cost else None, success_once=success_once)
            episode = _record(played, last, is_terminated, own_info, self._rules.terminated_means)
            episodes.append(self._infos.take_for(episode, index) if self._infos else episode)
        self._table[:, ended] = self._EMPTY
        return episodes
