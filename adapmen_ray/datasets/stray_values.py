"""Find values in a recording that cannot be readings, such as the -999 with which a logger marks a missing one."""

import numpy as np
from gymnasium import spaces

_FEWEST_READINGS, _MOST_MARKERS = 20, 3  # Both count different values.
_LEAST_DISTANCE = 50  # Markers are large in any unit, while a jump out of mere noise may be small.
_REPEATED_RATIO, _SINGLE_RATIO = 10, 1000  # One spike may well be real, as in a collision.


def describe_first(values: np.ndarray, space: spaces.Box, what: str, source: str) -> str | None:
    """Return a sentence on the first number that has a stray value, or None. `values` has a row for each step."""
    if not values.size:
        return None
    values, low, high = values.reshape(len(values), -1), space.low.ravel(), space.high.ravel()
    for index in np.flatnonzero(values.max(0).astype(float) - values.min(0) > _LEAST_DISTANCE):
        distinct, counts = np.unique(values[:, index].astype(float), return_counts=True)
        is_stray = _are_stray(distinct, counts)
        # Zero pads what is absent, and a bound is what a sensor reads when nothing is in range.
        if len(found := np.flatnonzero(is_stray & ~np.isin(distinct, (0, low[index], high[index])))):
            rest = distinct[~is_stray]
            return (
                f"In {source}, number {index} of {what} is {distinct[found[0]]:.6g} in {counts[found[0]]:,} of "
                f"{len(values):,} rows, and its usual values run from {rest[0]:.4g} to {rest[-1]:.4g}."
            )
    return None


def _are_stray(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Mark the few values that a wide gap parts from all others. A heavy tail has no such gap, or many values."""
    centre = np.median(distinct)
    distances = np.abs(distinct - centre)
    ranked = np.sort(distances)[::-1]
    for markers in range(min(_MOST_MARKERS, len(distinct) - _FEWEST_READINGS), 0, -1):
        ratios = np.where(counts > 1, _REPEATED_RATIO, _SINGLE_RATIO)
        is_stray = distances > np.maximum(ratios * ranked[markers], max(_LEAST_DISTANCE, abs(centre)))
        if is_stray.sum() == markers:
            return is_stray
    return np.zeros(len(distinct), bool)
