"""What travels between the rollout actors and the learner."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adapmen_ray.core.student import Weights

Rows = dict[str, np.ndarray]


@dataclass(frozen=True)
class Broadcast:
    """Weights and p only ever travel together, under one version."""

    version: int
    p: float
    weights: Weights
    extras: Rows = field(default_factory=dict)  # What a baseline's gate needs beside the student.
    keep: float = 1  # The chance that a row which could be a label is stored.
    slope: float = 0  # The least D_Q for each half-range of distance from the expert's action.


@dataclass(frozen=True)
class Episode:
    """A finished episode. The last three are None where the task does not report them."""

    total_reward: float
    length: int
    success: bool | None = None
    cost: float | None = None
    off_road: bool | None = None


@dataclass(frozen=True)
class Bookmark:
    """How to get back to the present step of an episode, in an environment that repeats itself."""

    episode: int
    start: int  # A checksum of its first observation.
    actions: list[Any]
    dtype: str


@dataclass(frozen=True)
class Chunk:
    """The result of one request to one actor. Steps that are not labels appear only as counts."""

    version: int
    steps: int
    queries: int
    takeovers: int
    gap_counts: np.ndarray
    labels: Rows
    episodes: list[Episode]
    seconds: dict[str, float]
    every_step: Rows = field(default_factory=dict)  # Only for methods with a critic. `action` is the one executed.
    slope_sums: tuple[float, float] = (0, 0)  # Of the positive Q gaps, and of the distances to the expert's action.
    bookmark: Bookmark | None = None
    person_seconds: float = 0  # At the console, without pauses.


def join_rows(parts: list[Rows]) -> Rows:
    return parts[0] if len(parts) == 1 else {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def prefixed(name: str, rows: Rows) -> Rows:
    return {f"{name}/{key}": value for key, value in rows.items()}


def section(rows: Rows, name: str) -> Rows:
    """The inverse of `prefixed`."""
    return {key.removeprefix(f"{name}/"): value for key, value in rows.items() if key.startswith(f"{name}/")}
