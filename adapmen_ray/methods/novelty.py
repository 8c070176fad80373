"""Novelty: how little the labels so far say about a state, as the student's last hidden layer φ sees it.

It is φᵀA⁻¹φ, with A = λI + Σφφᵀ over the labels: the variance of a linear fit to them.
"""

import numpy as np

from adapmen_ray.core.messages import PolicySnapshot, Rows
from adapmen_ray.spaces.layout import Inputs
from adapmen_ray.students.features import forward_with_features

_RIDGE = 0.01  # λ, as a share of the labels' mean ‖φ‖².


def fit_novelty(features: np.ndarray, count: int) -> Rows:
    """For a snapshot's extras, from a sample of `count` labels."""
    moments = features.T @ features / len(features)
    precision = np.linalg.inv(count * moments + (_RIDGE * moments.trace() + 1e-9) * np.eye(len(moments)))
    return {"precision": precision.astype(np.float32), "usual_novelty": np.array(np.sum(precision * moments) + 1e-12)}


class Novelty:
    """One snapshot's A⁻¹, and the features of the step that the student has just run on."""

    def __init__(self, snapshot: PolicySnapshot) -> None:
        self._forward = forward_with_features(snapshot.graph, snapshot.weights)
        self._precision = snapshot.extras["precision"].copy()
        self._usual = float(snapshot.extras["usual_novelty"])

    @classmethod
    def of(cls, snapshot: PolicySnapshot) -> "Novelty | None":
        """None until there are labels."""
        return cls(snapshot) if "precision" in snapshot.extras else None

    def student(self, inputs: Inputs) -> np.ndarray:
        outputs, self.features = self._forward(inputs)
        return outputs

    def scores(self) -> np.ndarray:
        """In multiples of the labels' own mean."""
        return np.einsum("ij,ij->i", self.features @ self._precision, self.features).clip(0) / self._usual

    def add(self, rows: np.ndarray) -> None:
        """So that the next step, which is much the same, no longer looks new."""
        for features in self.features[rows]:
            direction = self._precision @ features
            self._precision -= np.outer(direction, direction / (1 + direction @ features))
