"""Compute confidence intervals for rates, means and differences of means.

`risk` is the chance that the truth lies beyond each end. `count` asks for the interval that so many episodes would
give, if they were distributed as the present ones are.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # It loads scipy.special on first use, which actors and short commands never need.

RISK = 0.025
Values = Sequence[float] | np.ndarray


class Interval(NamedTuple):
    """An Interval is an estimate with its lower and upper bounds."""

    mean: float
    low: float
    high: float


def rate_interval(flags: Values, risk: float = RISK, count: int | None = None) -> Interval:
    """Return the exact interval of Clopper and Pearson for the share of flags that are true."""
    rate, count = float(np.mean(flags)), count or len(flags)
    hits, misses = rate * count, (1 - rate) * count
    low = scipy.special.betaincinv(hits, misses + 1, risk) if hits else 0
    high = scipy.special.betaincinv(hits + 1, misses, 1 - risk) if misses else 1
    return Interval(rate, float(low), float(high))


def mean_interval(
    values: Values, risk: float = RISK, count: int | None = None, extremes: Sequence[float] = ()
) -> Interval:
    """Return an interval for the mean that is at least as wide as Student's t, and wider towards a long tail.

    `extremes` are values that are known to be possible, although they may be none of these.
    """
    array, count = np.asarray(values, float), count or len(values)
    if len(array) < 2:
        return Interval(float(array[0]), -math.inf, math.inf)
    mean = float(array.mean() if np.ptp(array) else array[0])
    reach = scipy.special.stdtrit(count - 1, 1 - risk) * (array - mean).std(ddof=1) / math.sqrt(count)
    low = tail_bound(array, min([array.min(), *extremes]), risk, count)
    high = -tail_bound(-array, -max([array.max(), *extremes]), risk, count)
    return Interval(mean, float(min(mean - reach, low)), float(max(mean + reach, high)))


def tail_bound(values: np.ndarray, worst: float, risk: float, count: int) -> float:
    """Return a lower bound on the mean, for which one more value is taken to be the worst.

    A sample with too few crashes has both a high mean and a small deviation, so Student's t trusts it far too much.
    This is a quantile of the Bayesian bootstrap, fitted by a beta distribution. On two values it is Clopper-Pearson.
    """
    if not (span := values.max() - worst):
        return float(worst)
    scaled = (values - worst) / span
    mean, mean_square = (count / (count + 1) * np.mean(scaled**power) for power in (1, 2))
    concentration = mean * (1 - mean) * (count + 2) / (mean_square - mean**2) - 1
    return float(worst + span * scipy.special.betaincinv(mean * concentration, (1 - mean) * concentration, risk))


def interval_of_sum(one: Interval, other: Interval) -> Interval:
    """Return an interval for the sum of two estimates whose errors are independent."""
    total, below = one.mean + other.mean, math.hypot(one.mean - one.low, other.mean - other.low)
    return Interval(total, total - below, total + math.hypot(one.high - one.mean, other.high - other.mean))
