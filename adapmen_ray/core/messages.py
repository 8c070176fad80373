"""What travels between the rollout actors and the learner."""

from dataclasses import dataclass

import numpy as np

from adapmen_ray.core.student import Weights

Rows = dict[str, np.ndarray]


@dataclass(frozen=True)
class Broadcast:
    """Weights and p only ever travel together, under one version."""

    version: int
    p: float
    weights: Weights


@dataclass(frozen=True)
class Episode:
    """A finished episode. The last three are None where the task does not report them."""

    total_reward: float
    length: int
    success: bool | None = None
    cost: float | None = None
    off_road: bool | None = None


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


def join_rows(parts: list[Rows]) -> Rows:
    return parts[0] if len(parts) == 1 else {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
