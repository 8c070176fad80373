"""Grow a small regression tree, only to learn at which values of which columns the targets change."""

from typing import NamedTuple

import numpy as np

_BINS = 32
_SMALLEST_LEAF, _SMALLEST_SPLIT = 3, 10


class Split(NamedTuple):
    """A split divides some rows of the table at a threshold in one column."""

    gain: float  # The squared error that it removes.
    rows: np.ndarray
    column: int = 0
    threshold: float = 0


def splits_of(table: np.ndarray, targets: np.ndarray, most: int) -> list[Split]:
    """Return the splits of a tree that always takes its best split next, with the largest gain first."""
    bins, taken = _binned(table), []
    open_splits = [_best_split(table, bins, targets, np.arange(len(table)))]
    for _ in range(most):
        open_splits.sort(key=lambda split: split.gain)
        if (split := open_splits.pop()).gain <= 0:
            break
        taken.append(split)
        goes_left = table[split.rows, split.column] <= split.threshold
        open_splits += [_best_split(table, bins, targets, split.rows[side]) for side in (goes_left, ~goes_left)]
    return sorted(taken, key=lambda split: -split.gain)


def _binned(table: np.ndarray) -> np.ndarray:
    """Replace each value by the number of its quantile, counting on through the columns. Equal values share a bin."""
    edges = np.sort(table, 0)[np.arange(1, _BINS) * len(table) // _BINS]
    bins = np.zeros(table.shape, np.uint8)
    for edge in edges:
        bins += table >= edge
    return bins + _BINS * np.arange(table.shape[1])


def _best_split(table: np.ndarray, bins: np.ndarray, targets: np.ndarray, rows: np.ndarray) -> Split:
    """Choose the column from the bins, which is quick, and then its threshold from the exact values."""
    if len(rows) < _SMALLEST_SPLIT or not np.ptp(targets[rows], 0).any():
        return Split(0, rows)
    width, flat = bins.shape[1], bins[rows].ravel()

    def sums_to_the_left(weights: np.ndarray | None) -> np.ndarray:
        return np.bincount(flat, weights, width * _BINS).reshape(width, _BINS).cumsum(1)

    centred = targets[rows] - targets[rows].mean(0, np.float64)
    squares = np.square([sums_to_the_left(values.repeat(width)) for values in centred.T]).sum(0)
    column = int(_gains(squares, sums_to_the_left(None), len(rows)).argmax()) // _BINS
    order = table[rows, column].argsort(kind="stable")
    values, squares = table[rows[order], column], np.square(centred[order].cumsum(0)[:-1]).sum(1)
    gains = _gains(squares, np.arange(1, len(rows)), len(rows)) * (values[1:] > values[:-1])
    last = int(gains.argmax())
    return Split(float(gains[last]), rows, column, float(values[last : last + 2].mean()))


def _gains(squared_sums: np.ndarray, left: np.ndarray, count: int) -> np.ndarray:
    right = count - left
    return np.where(np.minimum(left, right) >= _SMALLEST_LEAF, squared_sums * count / np.maximum(left * right, 1), 0)
