"""Describe the observations that a student was trained on, and score how unlike them another one is.

The score is the larger of two, each as a multiple of what ordinary labels reach: the Mahalanobis distance, which sees
inputs that do not fit together, and the furthest that any one input lies beyond its range.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from adapmen_ray.spaces.layout import Inputs, Layout
from adapmen_ray.students.graph import Weights
from adapmen_ray.students.normalizer import Normalizer

_PREFIX = "familiar/"  # Of its arrays, where they are stored among the weights.
_FOLDS, _FEWEST_LABELS = 5, 10
_RIDGE = 0.003  # In squared scales.
_ORDINARY_SHARE = 0.98  # Of the labels. They were chosen for being novel, so more of the student's steps pass.
_LEAST_EXCESS = 0.5  # In scales. No input is unfamiliar for being less than this beyond its range.
_MOST_CORRELATED = 512  # Inputs. More are taken as independent, since their covariance would dwarf the student.


def _features_of(inputs: dict[str, Any], layout: Layout, xp: Any = np) -> Any:
    """Join the vectors, and the mean and the contrast of each channel of each image. `xp` is NumPy or torch."""
    floats = {
        name: np.asarray(inputs[name], np.float32) if xp is np else inputs[name].float() for name in layout.columns
    }
    parts = [floats[name] for name in layout.vectors]
    for name in layout.images:
        axes, frames = (1, 2) if layout.columns[name].channels_last else (2, 3), floats[name]
        mean = frames.mean(axes, keepdims=True)
        parts += [mean.mean(axes), abs(frames - mean).mean(axes)]
    return xp.concat(parts, 1)


@dataclass(frozen=True)
class Familiar:
    """Familiar holds the arrays of the score. Both of its parts are scaled so that 1 is their limit."""

    mean: np.ndarray
    whitening: np.ndarray  # A matrix, or only its diagonal.
    middle: np.ndarray  # Of each input's range.
    reach: np.ndarray  # How far from the middle an input may lie.

    @classmethod
    def fitted_to(cls, inputs: Inputs, layout: Layout) -> "Familiar | None":
        """Fit to labels in the order of their steps, or return None if they are too few."""
        features = _features_of(inputs, layout).astype(np.float64)
        if len(features) < _FEWEST_LABELS:
            return None
        ranges = np.full(features.shape[1], np.inf)
        if layout.vectors:
            ranges[: len(layout.vector_ranges())] = layout.vector_ranges()
        (normalizer := Normalizer(ranges)).add(features)
        scale = normalizer.mean_and_scale()[1]
        # Neighbouring labels are nearly the same, so the limits come from whole stretches that a fit has not seen.
        distances, excesses = [], []
        for held_out in np.array_split(np.arange(len(features)), _FOLDS):
            fit = cls._fit(np.delete(features, held_out, 0), scale)
            distances += list(fit._distances(features[held_out]))
            excesses += list(((np.abs(features[held_out] - fit.middle) - fit.reach) / scale).max(1))
        distance, excess = np.quantile([distances, excesses], _ORDINARY_SHARE, axis=1)
        fit = cls._fit(features, scale)
        arrays = fit.mean, fit.whitening / max(distance, 1), fit.middle, fit.reach + max(excess, _LEAST_EXCESS) * scale
        return cls(*(each.astype(np.float32) for each in arrays))

    @classmethod
    def _fit(cls, features: np.ndarray, scale: np.ndarray) -> "Familiar":
        standardised, low, high = (features - features.mean(0)) / scale, features.min(0), features.max(0)
        if len(scale) > _MOST_CORRELATED:
            whitening = 1 / np.sqrt(standardised.var(0) + _RIDGE) / scale
        else:
            covariance = standardised.T @ standardised / len(features) + _RIDGE * np.eye(len(scale))
            whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T / scale[:, None]
        return cls(features.mean(0), whitening, (high + low) / 2, (high - low) / 2)

    def _distances(self, features: Any, xp: Any = np) -> Any:
        centred = features - self.mean
        whitened = centred @ self.whitening if self.whitening.ndim == 2 else centred * self.whitening
        return xp.sqrt((whitened * whitened).sum(1))

    @np.errstate(all="ignore")
    def unfamiliarity(self, inputs: dict[str, Any], layout: Layout, xp: Any = np) -> Any:
        """Return a score for each row, which is infinite for one with NaN. In torch, the fields must be tensors too."""
        features = _features_of(inputs, layout, xp)
        distances = self._distances(features, xp)
        scores = xp.maximum(distances, xp.amax(abs(features - self.middle) / self.reach, 1))
        return xp.where(distances < np.inf, scores, np.inf)  # NaN fails that test too.


def with_familiar(weights: Weights, familiar: Familiar | None) -> Weights:
    """Return the arrays that a stored student has."""
    return weights | ({_PREFIX + name: array for name, array in vars(familiar).items()} if familiar else {})


def split_familiar(arrays: Weights) -> tuple[Weights, Familiar | None]:
    own = {name.removeprefix(_PREFIX): array for name, array in arrays.items() if name.startswith(_PREFIX)}
    weights = {name: array for name, array in arrays.items() if not name.startswith(_PREFIX)}
    return weights, Familiar(**own) if own else None
