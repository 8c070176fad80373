"""Compute p = δ·ε_b·H and its variants from the whole fleet's counts.

The gate's scores leave an actor as counts in fixed bins, so that those of many actors add up exactly.
"""

import math
from collections.abc import Sequence

import numpy as np

from adapmen_ray.core.messages import SampleBatch
from adapmen_ray.settings.sections import ThresholdSettings

EXPERT_DRIVES = -math.inf
# 48 bins a decade place p within 5%, whatever the unit of reward.
POSITIVE_EDGES = np.concatenate([[0.0], np.logspace(-8, 8, 16 * 48 + 1)])
# Bin i holds EDGES[i-1] < gap <= EDGES[i], which matches the gate's strict D_Q > p.
EDGES = np.concatenate([-POSITIVE_EDGES[:0:-1], POSITIVE_EDGES])
_ZERO = len(POSITIVE_EDGES) - 1


class Threshold:
    """A threshold holds p, and the counts of the recent rounds from which a rule sets it."""

    def __init__(self, settings: ThresholdSettings, p: float) -> None:
        self._settings, self.p = settings, p
        # One row for each recent round: its steps, its takeovers, then its histogram of scores.
        self.window = np.zeros((0, 2 + len(EDGES) + 1), np.int64)

    @property
    def delta(self) -> float:
        steps, takeovers = self.window[:, :2].sum(0)
        return float(takeovers / max(steps, 1))

    @property
    def gap_counts(self) -> np.ndarray:
        return self.window[:, 2:].sum(0)

    def observe(self, batches: Sequence[SampleBatch]) -> None:
        """Take in one round. Counts add, so it makes no difference how the actors shared the steps."""
        rows = [np.concatenate([[batch.steps, batch.takeovers], batch.gap_counts]) for batch in batches]
        self.window = np.vstack([self.window, np.sum(rows, axis=0)])
        while self.window[1:, 0].sum() >= self._settings.window:
            self.window = self.window[1:]

    def adapted_p(self, buffer_error: float, most_delta: float | None = None) -> float:
        """Return the next p by `threshold.rule`. `most_delta` is the takeover rate that a budget allows."""
        settings, counts = self._settings, self.gap_counts
        scale = buffer_error * settings.horizon
        if settings.rule == "fixed":
            p = float(settings.p or 0)
        elif settings.rule == "held":
            p = hold(counts, settings.delta)
        elif settings.rule == "relative":
            p = solve(counts, scale * mean_positive(counts))
        elif settings.rule == "solved" or self.p == EXPERT_DRIVES:  # While the expert drove, δ was 1 by decree.
            p = solve(counts, scale)
        else:
            p = self.delta * scale
        return p if most_delta is None else max(p, hold(counts, most_delta))

    def move_to(self, p: float) -> None:
        if self.p == EXPERT_DRIVES and p != EXPERT_DRIVES:
            # The gaps so far were an untrained student's, and would hold p too high.
            self.window = self.window[:0]
        self.p = p


def solve(gap_counts: np.ndarray, scale: float) -> float:
    """Return the p for which p = δ(p)·scale. δ falls as p rises, so the two sides cross once."""
    shares = shares_above(gap_counts)
    crossing = float(np.maximum(POSITIVE_EDGES, shares * scale).min())
    # The surrogate has a cap, where a badly wrong student's gaps pile up. A p at the cap would never fire again.
    return min(crossing, float(POSITIVE_EDGES[shares > 0].max(initial=0)))


def hold(gap_counts: np.ndarray, delta: float) -> float:
    """Return the least p >= 0 that at most a share `delta` of the gaps exceed."""
    too_low = int((shares_above(gap_counts) > delta).sum())
    return float(POSITIVE_EDGES[min(too_low, len(POSITIVE_EDGES) - 1)])


def histogram(gaps: np.ndarray) -> np.ndarray:
    return np.bincount(np.searchsorted(EDGES, gaps), minlength=len(EDGES) + 1).astype(np.int32)


def shares_above(counts: np.ndarray) -> np.ndarray:
    """Return the share of gaps strictly above each of POSITIVE_EDGES, which is the δ that it would give as p."""
    total = counts.sum()
    return (total - counts.cumsum()[_ZERO:-1]) / max(total, 1)


def mean_positive(counts: np.ndarray) -> float:
    """Return the mean of the gaps above zero, or 0 if there are none."""
    shares = shares_above(counts)
    return float(np.diff(POSITIVE_EDGES) @ shares[:-1] / shares[0]) if shares[0] else 0.0
