"""Find where an expert changes phase, and give the student a close-up of each such place as an extra input.

An expert that works in phases changes its action abruptly, as when a hand comes within a few millimetres of an object.
To a network that sees both positions on the scale of the whole workspace, that is a cliff too steep to learn from few
labels. It averages the two phases instead, and stalls between them.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from adapmen_ray.core.messages import Rows
from adapmen_ray.core.regression_tree import Split, splits_of
from adapmen_ray.students.architecture import PHASE_INPUTS

if TYPE_CHECKING:
    import torch

MOST_INPUTS, SEARCHED_LABELS = 64, 1024  # The search takes time for every pair of inputs, in every label.
_GROWTH = 1.2  # The search is repeated when the labels have grown by this factor.
_SPLITS, _LABELS_PER_SPLIT = 24, 20
_NEAR = 0.1  # The close-up of a threshold covers this share of the labels that it divides.
_CROWD = 0.3  # That of a whole difference is centred on the shortest interval with this share of the labels.
_ROUNDING, _RIDGE = 1e-6, 1e-3


class CloseUps(NamedTuple):
    """Each close-up is an input, or the difference of two, magnified within a radius around a centre."""

    signs: np.ndarray  # A row for each close-up, with +1 or -1 for its inputs.
    centres: np.ndarray
    radii: np.ndarray

    @classmethod
    def none(cls, inputs: int) -> "CloseUps":
        return cls(np.zeros((0, inputs)), np.zeros(0), np.zeros(0))


class Phases:
    """This keeps the student's close-ups, and looks for better ones as the labels grow."""

    def __init__(self, inputs: int) -> None:
        self._close_ups, self._labels_seen = CloseUps.none(inputs), 0

    def is_due(self, labels: int) -> bool:
        return labels >= max(_GROWTH * self._labels_seen, 2 * _LABELS_PER_SPLIT)

    def search(self, networks: Collection[Any], vectors: "torch.Tensor", actions: np.ndarray, labels: int) -> None:
        """Choose anew from a sample of the labels. The networks go on giving nearly the same outputs."""
        inputs, self._labels_seen = vectors.cpu().numpy().astype(np.float64), labels
        if (found := close_ups_for(inputs, actions)) is None:
            return
        encoder = next(iter(networks)).encoders[0]
        before = encoder.close_ups_of(vectors)
        self._close_ups = found
        self.apply_to(networks)
        weights, offsets = _linear_fit(encoder.close_ups_of(vectors), before)
        for network in networks:
            network.substitute_inputs(slice(encoder.inputs, encoder.width), weights, offsets)

    def apply_to(self, networks: Collection[Any]) -> None:
        for network in networks:
            network.encoders[0].set_close_ups(*self._close_ups)

    def remove_from(self, network: Any) -> None:
        network.encoders[0].set_close_ups(*CloseUps.none(self._close_ups.signs.shape[1]))

    def state(self) -> Rows:
        return self._close_ups._asdict() | {"seen": np.array(self._labels_seen)}

    def restore(self, state: Rows) -> None:
        self._close_ups, self._labels_seen = CloseUps(*(state[name] for name in CloseUps._fields)), int(state["seen"])


def close_ups_for(inputs: np.ndarray, actions: np.ndarray) -> CloseUps | None:
    """Return close-ups of the places where these labels change most, or None if they never do."""
    (moving,) = (inputs.std(0) > _ROUNDING * np.abs(inputs).max(0)).nonzero()
    if not len(moving):
        return None
    singles = np.eye(inputs.shape[1])[moving]
    first, second = np.triu_indices(len(moving), 1)
    signs = np.vstack((singles, singles[first] - singles[second]))
    table = inputs @ signs.T
    splits = splits_of(table, actions, min(len(table) // _LABELS_PER_SPLIT, _SPLITS))
    if not splits:
        return None
    narrow = [(split.column, split.threshold, _radius_of(split, table)) for split in splits]
    differences = dict.fromkeys(split.column for split in splits if split.column >= len(moving))
    wide = [(column, *_crowded_interval(table[:, column])) for column in differences]
    columns, centres, radii = map(np.array, zip(*(narrow + wide)[:PHASE_INPUTS], strict=True))
    # Many equal values would give a radius of 0, and float32 could not resolve one that is nearly so.
    return CloseUps(signs[columns], centres, np.maximum(radii, 1e-3 * table[:, columns].std(0)))


def _radius_of(split: Split, table: np.ndarray) -> float:
    distances = np.sort(np.abs(table[split.rows, split.column] - split.threshold))
    return float(distances[max(int(_NEAR * len(distances)), 2)])


def _crowded_interval(values: np.ndarray) -> tuple[float, float]:
    """Return the centre of the densest part of the values, and the radius around it that holds half of them.

    Labels crowd where the expert holds a difference steady, and that is where precision matters.
    """
    ordered, span = np.sort(values), int(_CROWD * len(values))
    first = (ordered[span:] - ordered[: len(ordered) - span]).argmin()
    centre = (ordered[first] + ordered[first + span]) / 2
    return float(centre), float(max(np.median(np.abs(values - centre)), 0.05 * values.std()))


def _linear_fit(inputs: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights and offsets of a ridge regression, for inputs of about unit size."""
    centred = inputs - inputs.mean(0)
    weights = np.linalg.solve(centred.T @ centred + _RIDGE * len(inputs) * np.eye(inputs.shape[1]), centred.T @ targets)
    return weights, targets.mean(0) - inputs.mean(0) @ weights
