"""p = δ·ε_b·H, and its variants, from the whole fleet's counts."""

import math
from collections.abc import Sequence

import numpy as np

from adapmen_ray.core import gaps
from adapmen_ray.core.messages import SampleBatch
from adapmen_ray.settings.sections import ThresholdSettings

EXPERT_DRIVES = -math.inf


class Threshold:
    """p, and the recent rounds' counts from which a rule sets it."""

    def __init__(self, settings: ThresholdSettings, expert_starts: bool = False) -> None:
        self._settings = settings
        self.p = EXPERT_DRIVES if expert_starts or settings.p is None else settings.p
        # One row for each recent round: its steps, its takeovers, then its histogram of D_Q.
        self.window = np.zeros((0, 2 + len(gaps.EDGES) + 1), np.int64)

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
        return p if most_delta is None else max(p, hold(counts, most_delta))

    def move_to(self, p: float) -> None:
        if self.p == EXPERT_DRIVES and p != EXPERT_DRIVES:
            # The gaps so far were an untrained student's, and would hold p too high.
            self.window = self.window[:0]
        self.p = p


def solve(gap_counts: np.ndarray, scale: float) -> float:
    """The p with p = δ(p)·scale. δ falls as p rises, so the two sides cross once."""
    shares = gaps.shares_above(gap_counts)
    crossing = float(np.maximum(gaps.POSITIVE_EDGES, shares * scale).min())
    # The surrogate has a cap, where a badly wrong student's gaps pile up. A p at the cap would never fire again.
    return min(crossing, float(gaps.POSITIVE_EDGES[shares > 0].max(initial=0)))


def hold(gap_counts: np.ndarray, delta: float) -> float:
    """The least p >= 0 that at most a share `delta` of the gaps exceed."""
    too_low = int((gaps.shares_above(gap_counts) > delta).sum())
    return float(gaps.POSITIVE_EDGES[min(too_low, len(gaps.POSITIVE_EDGES) - 1)])
