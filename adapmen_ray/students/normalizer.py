"""Estimate the mean and scale by which the student standardises its inputs and its unbounded actions."""

import numpy as np

from adapmen_ray.spaces.heads.base import UNKNOWN_UNIT, ActionHead

_WIDEST_REAL_RANGE, _MOST_DEVIATIONS, _ROUNDING = 1e6, 3, 1e-6
_LEAST_SIGNAL = 1e-15  # Less is a simulator's rounding around 0, and dividing by it could overflow float32.
_FRAME_DEVIATIONS = 4  # Most pixels never move, so one deviation would make the others huge.
_WHITENING_STRIDE = 8  # Neighbouring steps are nearly the same.
_LEAST_VARIANCE = 0.003  # As a share of the mean. A fainter difference between channels may be only noise.


class Normalizer:
    """A Normalizer keeps running sums of the vector inputs, and gives their mean and scale."""

    def __init__(self, ranges: np.ndarray) -> None:
        # Without a floor, an input that has hardly moved yet swamps the rest when it does move.
        self._floor = 0.1 * np.where(ranges > 0, np.minimum(ranges, 1), 1)
        self._has_no_unit = ~(ranges < _WIDEST_REAL_RANGE) | (ranges == 0)  # Meta-World's goals move within [0, 0].
        self.sums = np.zeros((3, len(ranges)))  # Of the inputs to the powers 0, 1 and 2.

    def add(self, inputs: np.ndarray) -> None:
        wide = inputs.astype(np.float64)
        self.sums += [np.full(wide.shape[1], len(wide)), wide.sum(0), np.square(wide).sum(0)]

    def mean_and_scale(self) -> tuple[np.ndarray, np.ndarray]:
        mean, mean_square = self.sums[1:] / np.maximum(self.sums[0], 1)
        deviations = np.sqrt(np.maximum(mean_square - mean**2, 0))
        # Where the bounds say nothing of an input's unit, a small one may be all that there is.
        is_small = self._has_no_unit & (deviations > np.maximum(_ROUNDING * np.abs(mean), _LEAST_SIGNAL))
        floor = np.where(is_small, np.minimum(self._floor, _MOST_DEVIATIONS * deviations), self._floor)
        return mean, np.maximum(deviations, floor)


class FrameNormalizer:
    """A FrameNormalizer keeps running sums of one column of images.

    Their mean frame takes out what never changes, and the rest has a single scale.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.sums = np.zeros((3, *shape))

    def add(self, frames: np.ndarray) -> None:
        self.sums[0] += len(frames)
        square, total = (np.uint16, np.int64) if frames.dtype == np.uint8 else (np.float64, np.float64)
        self.sums[1] += frames.sum(0, total)
        self.sums[2] += np.square(frames, dtype=square).sum(0, total)

    def mean_and_scale(self) -> tuple[np.ndarray, float]:
        mean, mean_square = self.sums[1:] / np.maximum(self.sums[0], 1)
        # The floor is for the first frames, which may all be the same.
        variance = max((mean_square - mean**2).mean(), 1e-4 * mean_square.mean())
        return mean, _FRAME_DEVIATIONS * float(np.sqrt(variance)) or 1.0


class ChannelWhitener:
    """A ChannelWhitener keeps the running covariance between the channels of centred images.

    Stacked frames are nearly equal, and so are colours. Their differences, such as motion, would be learnt last.
    """

    def __init__(self, shape: tuple[int, ...], channels_last: bool) -> None:
        self._axis = len(shape) if channels_last else 1
        self.sums = np.zeros((shape[self._axis - 1],) * 2)

    def add(self, frames: np.ndarray, mean_frame: np.ndarray) -> None:
        centred = np.moveaxis(frames[::_WHITENING_STRIDE] - mean_frame, self._axis, 0).reshape(len(self.sums), -1)
        self.sums += centred @ centred.T

    def matrix(self) -> np.ndarray:
        """Return the whitening matrix. It leaves uncorrelated channels of equal variance unchanged, in any unit."""
        if not self.sums.any():
            return np.eye(len(self.sums))
        variances, directions = np.linalg.eigh(self.sums / self.sums.diagonal().mean())
        return directions / np.sqrt(variances.clip(_LEAST_VARIANCE)) @ directions.T


class ActionNormalizer:
    """An ActionNormalizer keeps running sums of the unbounded actions.

    Twice their root mean square stands in for a half-range.
    """

    def __init__(self, head: ActionHead) -> None:
        self._head, self.sums = head, np.zeros((2, head.size))  # Of the actions to the powers 0 and 2.

    def add(self, actions: np.ndarray) -> None:
        self.sums[0] += len(actions)
        self.sums[1] += np.square(self._head.unbounded_numbers(actions), dtype=np.float64).sum(0)

    def scale(self) -> np.ndarray:
        half_range = 2 * np.sqrt(self.sums[1] / np.maximum(self.sums[0], 1))
        return (1 / np.maximum(half_range, UNKNOWN_UNIT)).astype(np.float32)
