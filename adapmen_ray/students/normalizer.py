"""The mean and scale by which the student standardises its input."""

import numpy as np


class Normalizer:
    """Running sums of the vector inputs."""

    def __init__(self, ranges: np.ndarray) -> None:
        # Without a floor, an input that has hardly moved yet swamps the rest when it does move.
        self._floor = 0.1 * np.where(ranges > 0, np.minimum(ranges, 1), 1)
        self.sums = np.zeros((3, len(ranges)))  # Of the inputs to the powers 0, 1 and 2.

    def add(self, inputs: np.ndarray) -> None:
        wide = inputs.astype(np.float64)
        self.sums += [np.full(wide.shape[1], len(wide)), wide.sum(0), np.square(wide).sum(0)]

    def mean_and_scale(self) -> tuple[np.ndarray, np.ndarray]:
        mean, mean_square = self.sums[1:] / np.maximum(self.sums[0], 1)
        return mean, np.maximum(np.sqrt(np.maximum(mean_square - mean**2, 0)), self._floor)
