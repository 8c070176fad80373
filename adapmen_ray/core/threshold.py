"""p = δ·ε_b·H, and its variants, from the whole fleet's counts."""

import math
from collections.abc import Sequence

import numpy as np

from adapmen_ray.core import gaps
from adapmen_ray.core.messages import Chunk
from adapmen_ray.settings.schema import ThresholdSettings

EXPERT_DRIVES = -math.inf


class Threshold:
    def __init__(self, settings: ThresholdSettings, expert_starts: bool = False) -> None:
        self._settings = settings
        self.p = EXPERT_DRIVES if expert_starts or settings.p is None else settings.p
        # One row for each recent round: its steps, its takeovers, then its histogram of D_Q.
        self.window = np.zeros((0, 2 + len(gaps.EDGES) + 1), np.int64)
        self.slope_sums = np.zeros(2)  # They fade over about a window's steps.

    @property
    def delta(self) -> float:
        steps, takeovers = self.window[:, :2].sum(0)
        return float(takeovers / max(steps, 1))

    @property
    def gap_counts(self) -> np.ndarray:
        return self.window[:, 2:].sum(0)

    @property
    def slope(self) -> float:
        lost, distance = self.slope_sums
        return float((self._settings.floor or 0) * lost / distance) if distance else 0.0

    def observe(self, chunks: Sequence[Chunk]) -> None:
        """Take in one round. Counts add, so it makes no difference how the actors shared the steps."""
        row = np.sum([np.concatenate([[c.steps, c.takeovers], c.gap_counts]) for c in chunks], axis=0)
        self.window = np.vstack([self.window, row])
        self.slope_sums *= math.exp(-row[0] / self._settings.window)
        self.slope_sums += np.sum([chunk.slope_sums for chunk in chunks], axis=0)
        while self.window[1:, 0].sum() >= self._settings.window:
            self.window = self.window[1:]

    def update(self, buffer_error: float, most_delta: float | None = None) -> None:
        """`most_delta` is the takeover rate that a label budget allows."""
        settings, counts = self._settings, self.gap_counts
        scale = buffer_error * settings.horizon
        if settings.rule == "fixed":
            p = float(settings.p or 0)
        elif settings.rule == "held":
            p = hold(counts, settings.delta)
        elif settings.rule == "relative":
            p = solve(counts, scale * gaps.mean_positive(counts))
        elif settings.rule == "solved" or self.p == EXPERT_DRIVES:  # While the expert drove, δ was 1 by decree.
            p = solve(counts, scale)
        else:
            p = self.delta * scale
        self.move_to(p if most_delta is None else max(p, hold(counts, most_delta)))

    def move_to(self, p: float) -> None:
        if self.p == EXPERT_DRIVES != p:  # The gaps so far were an untrained student's, and would hold p too high.
            self.window = self.window[:0]
        self.p = p


def solve(gap_counts: np.ndarray, scale: float) -> float:
    """The p with p = δ(p)·scale. δ falls as p rises, so the two sides cross once."""
    right_side = gaps.shares_above(gap_counts) * scale
    return float(np.maximum(gaps.POSITIVE_EDGES, right_side).min())


def hold(gap_counts: np.ndarray, delta: float) -> float:
    """The least p >= 0 that at most a share `delta` of the gaps exceed."""
    too_low = int((gaps.shares_above(gap_counts) > delta).sum())
    return float(gaps.POSITIVE_EDGES[min(too_low, len(gaps.POSITIVE_EDGES) - 1)])
