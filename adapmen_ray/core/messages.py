"""What travels between the rollout actors and the learner."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adapmen_ray.students.graph import Graph, Weights

Rows = dict[str, np.ndarray]
Sums = dict[str, float]  # What one gate, task or expert measures. The loop adds them up by name.
# A column of the labels. For each discrete action, how far it falls short of the expert's, in Q or in log probability.
SHORTFALLS = "shortfalls"


@dataclass(frozen=True)
class PolicySnapshot:
    """What the learner broadcasts. Weights and p only ever travel together, under one version."""

    version: int
    p: float
    graph: Graph
    weights: Weights
    extras: Rows = field(default_factory=dict)  # What the method's gate needs beside the student.
    label_probability: float = 1  # The chance that a row which could be a label is stored.


@dataclass(frozen=True)
class Grant:
    """One request's part of a budget of queries."""

    quota: float  # What the first stage aims at.
    allowance: int  # What may not be passed.
    is_last: bool = False  # Chance may then leave none of the quota over.

    def rate(self, steps: int, steps_left: int, asked: int) -> float:
        """For the next step of a request for `steps`."""
        return min(max(2 * (self.quota - asked) / steps_left, 0) if self.is_last else self.quota / steps, 1)


@dataclass(frozen=True)
class Episode:
    """A finished episode. `success` and `cost` are None where the task does not report them."""

    total_reward: float
    length: int
    success: bool | None = None
    cost: float | None = None
    failed: bool = False  # It was terminated, and not by reaching a goal.
    flags: dict[str, bool] = field(default_factory=dict)  # The task's own, from the last step's `info`.
    action_seconds: float | None = None  # In evaluation, the policy's mean time for an action.
    idle_queries: int = 0  # In evaluation, those about other copies, of an expert that must see them all.


@dataclass(frozen=True)
class EpisodePosition:
    """How to get back to the present step of an episode, in an environment that repeats itself."""

    episode: int
    start: int  # A checksum of its first observation.
    actions: list[Any]
    dtype: str
    memory: list[float] | None = None  # The student's state.


@dataclass(frozen=True)
class SampleBatch:
    """The result of one request to one actor. Steps that are not labels appear only as counts."""

    version: int
    steps: int
    queries: int
    takeovers: int
    gap_counts: np.ndarray
    labels: Rows
    episodes: list[Episode]
    seconds: Sums
    sums: Sums = field(default_factory=dict)
    every_step: Rows = field(default_factory=dict)  # For a trainer that asks. `action` is the one executed.
    position: EpisodePosition | None = None
    history: Rows = field(default_factory=dict)  # For a student with memory, what it saw on every step.


def add_up(parts: Iterable[Mapping[str, float]]) -> Sums:
    totals: Sums = {}
    for part in parts:
        for name, value in part.items():
            totals[name] = totals.get(name, 0) + value
    return totals


def join_rows(parts: list[Rows]) -> Rows:
    return parts[0] if len(parts) == 1 else {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def history_of(batches: Sequence[SampleBatch]) -> Rows:
    parts = [batch.history for batch in batches if batch.history]
    return join_rows(parts) if parts else {}


def select_rows(rows: Rows, which: Any) -> Rows:
    return {name: values[which] for name, values in rows.items()}


def rows_of(batch: Any, which: Any) -> Any:
    """Of an array, or of dicts and tuples of arrays."""
    if isinstance(batch, dict):
        return {key: rows_of(part, which) for key, part in batch.items()}
    return tuple(rows_of(part, which) for part in batch) if isinstance(batch, tuple) else batch[which]


def prefixed(name: str, rows: Rows) -> Rows:
    return {f"{name}/{key}": value for key, value in rows.items()}


def section(rows: Rows, name: str) -> Rows:
    """The inverse of `prefixed`."""
    return {key.removeprefix(f"{name}/"): value for key, value in rows.items() if key.startswith(f"{name}/")}
