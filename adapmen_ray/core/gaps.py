"""The summary of D_Q that leaves an actor: counts in fixed bins, so that summaries add exactly."""

import numpy as np

# 48 bins a decade place p within 5%, whatever the unit of reward.
POSITIVE_EDGES = np.concatenate([[0.0], np.logspace(-8, 8, 16 * 48 + 1)])
# Bin i holds EDGES[i-1] < gap <= EDGES[i], which matches the gate's strict D_Q > p.
EDGES = np.concatenate([-POSITIVE_EDGES[:0:-1], POSITIVE_EDGES])
_ZERO = len(POSITIVE_EDGES) - 1


def histogram(gaps: np.ndarray) -> np.ndarray:
    return np.bincount(np.searchsorted(EDGES, gaps), minlength=len(EDGES) + 1).astype(np.int32)


def shares_above(counts: np.ndarray) -> np.ndarray:
    """For each of POSITIVE_EDGES, the share of gaps strictly above it: the δ that it would give as p."""
    total = counts.sum()
    return (total - counts.cumsum()[_ZERO:-1]) / max(total, 1)


def mean_positive(counts: np.ndarray) -> float:
    """The mean of the gaps above zero, or 0 if there are none."""
    shares = shares_above(counts)
    return float(np.diff(POSITIVE_EDGES) @ shares[:-1] / shares[0]) if shares[0] else 0.0
