"""Novelty: how little the labels so far say about a state, as the student's last hidden layer φ sees it.

It is φᵀA⁻¹φ, with A = λI + Σφφᵀ over the labels: the variance of a linear fit to them.
"""

import numpy as np

from adapmen_ray.core.first_stage import FirstStage
from adapmen_ray.core.gate import GateContext, Step
from adapmen_ray.core.messages import PolicySnapshot, Rows
from adapmen_ray.core.trainer import Trainer
from adapmen_ray.spaces.layout import Inputs
from adapmen_ray.students.features import forward_with_features
from adapmen_ray.students.inference import Forward

_RIDGE = 0.01  # λ, as a share of the labels' mean ‖φ‖².
_RANK_WINDOW = 300
_RANK_POWER = 2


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
        return np.maximum(np.einsum("ij,ij->i", self.features.dot(self._precision), self.features), 0) / self._usual

    def add(self, rows: np.ndarray) -> None:
        """So that the next step, which is much the same, no longer looks new."""
        for features in self.features[rows]:
            direction = self._precision @ features
            self._precision -= np.outer(direction, direction / (1 + direction @ features))


class NoveltyStage(FirstStage):
    """Asks with a chance that grows with the state's rank in novelty.

    Asking only about the most novel states would spend the budget on falls that are past saving.
    """

    hindsight = (8, 16, 4, 32, 64)  # The most telling come first, since a grant may not pay for all.

    def __init__(self, context: GateContext) -> None:
        super().__init__(context)
        self._novelty: Novelty | None = None
        self._recent = np.zeros(0, np.float32)

    def receive(self, snapshot: PolicySnapshot, student: Forward) -> Forward:
        self._novelty = Novelty.of(snapshot)
        return self._novelty.student if self._novelty else student

    def wishes(self, step: Step) -> np.ndarray:
        if self._novelty is None or not 0 < step.rate < 1:
            return super().wishes(step)
        scores = self._novelty.scores()
        self._recent = np.concatenate((self._recent[-_RANK_WINDOW:], scores))
        ordered = np.sort(self._recent)
        below, up_to = (ordered.searchsorted(scores, side) for side in ("left", "right"))
        # A draw within ties keeps the ranks even, and so the rate right, where states repeat.
        ranks = self._generator.uniform(below, up_to) / len(ordered)
        power = min(_RANK_POWER, 1 / step.rate - 1)  # No chance may pass 1.
        return self._generator.random(len(scores)) < (power + 1) * step.rate * ranks**power

    def note_asked(self, rows: np.ndarray) -> None:
        if self._novelty:
            self._novelty.add(rows)


class NoveltyTrainer(Trainer):
    """Broadcasts A⁻¹. It follows from the weights and the buffer, so there is nothing to checkpoint."""

    def extras(self) -> Rows:
        count = len(self.labels)
        if not (count and (self.settings.chooses_queries or (self.settings.caution and self.head.is_metric))):
            return {}
        rows = self.labels.draw(np.random.default_rng(count), self.error_sample) if count > self.error_sample else None
        inputs = {name: values.cpu().numpy() for name, values in self.take_inputs(self.labels, rows).items()}
        features = forward_with_features(self.graph, self.student.weights())(inputs)[1]
        return fit_novelty(features.astype(np.float64), count)
