"""AdapMen's first stage: ask where the state is novel, and where the student has lately missed the expert's action."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from adapmen_ray.core.first_stage import FirstStage
from adapmen_ray.core.gate import GateContext, Step
from adapmen_ray.core.messages import PolicySnapshot, Rows, SampleBatch
from adapmen_ray.core.trainer import Trainer
from adapmen_ray.methods.novelty import Novelty, fit_novelty
from adapmen_ray.students.features import forward_with_features
from adapmen_ray.students.inference import Forward

if TYPE_CHECKING:
    import torch

    from adapmen_ray.core.buffer import Buffer

_RANK_WINDOW = 300
_RANK_POWER = 2
_RECENT_ANSWERS = 400
_SLIGHT_MISS = 0.02  # Misses are fitted by their logarithm, and smaller ones than this are all alike.
_MISS_RIDGE = 0.1
_USE_MISS = 1


class _Ranks:
    """A score's rank in [0, 1] among the recent ones."""

    def __init__(self, generator: np.random.Generator) -> None:
        self._generator, self._recent = generator, np.zeros(0, np.float32)

    def of(self, scores: np.ndarray) -> np.ndarray:
        self._recent = np.concatenate((self._recent[-_RANK_WINDOW:], scores))
        ordered = np.sort(self._recent)
        below, up_to = ordered.searchsorted(scores, "left"), ordered.searchsorted(scores, "right")
        # A draw within ties keeps the ranks even, and so the rate right, where states repeat.
        return (below + (up_to - below) * self._generator.random(len(scores))) / len(ordered)


class InformedStage(FirstStage):
    """Asks with a chance that grows with the state's rank.

    Asking only about the top ranks would spend the budget on falls that are past saving.
    """

    hindsight = (8, 16, 4, 32, 64)  # The most telling come first, since a grant may not pay for all.

    def __init__(self, context: GateContext) -> None:
        super().__init__(context)
        self._novelty: Novelty | None = None
        self._by_novelty, self._by_miss, self._by_both = (_Ranks(context.generator) for _ in range(3))

    def receive(self, snapshot: PolicySnapshot, student: Forward) -> Forward:
        self._novelty, self._miss_weights = Novelty.of(snapshot), snapshot.extras.get("miss_weights")
        return self._novelty.student if self._novelty else student

    def wishes(self, step: Step) -> np.ndarray:
        if self._novelty is None or not 0 < step.rate < 1:
            return super().wishes(step)
        ranks = self._by_novelty.of(self._novelty.scores())
        if self._miss_weights is not None and _USE_MISS:
            misses = self._novelty.features @ self._miss_weights[:-1] + self._miss_weights[-1]
            ranks = self._by_both.of(ranks * self._by_miss.of(misses))
        power = min(_RANK_POWER, 1 / step.rate - 1)  # No chance may pass 1.
        return self._generator.random(len(ranks)) < (power + 1) * step.rate * ranks**power

    def note_asked(self, rows: np.ndarray) -> None:
        if self._novelty:
            self._novelty.add(rows)


class InformingTrainer(Trainer):
    """Broadcasts what the first stage and the gate need to know of the labels."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._answers = self.add_buffer("answers", _RECENT_ANSWERS) if self.settings.chooses_queries else None

    def store(self, labels: Rows, batches: Sequence[SampleBatch]) -> dict[str, float]:
        if self._answers is not None:
            theirs, ours = labels["action"], labels["student_action"]
            differs = (theirs != ours).any(tuple(range(1, ours.ndim)))
            misses = self.head.separation(theirs, ours) if self.head.is_metric else differs
            self._answers.add(self.columns(labels) | {"miss": np.log(misses + _SLIGHT_MISS).astype(np.float32)})
        return super().store(labels, batches)

    def extras(self) -> Rows:
        count = len(self.labels)
        if not (count and (self.settings.chooses_queries or (self.settings.caution and self.head.is_metric))):
            return {}
        rows = self.labels.draw(np.random.default_rng(count), self.error_sample) if count > self.error_sample else None
        extras = fit_novelty(self._features(self.labels, rows), count)
        if self._answers:
            misses = self._answers.take(None, "miss")[0].cpu().numpy()
            extras["miss_weights"] = _ridge_fit(self._features(self._answers, None), misses)
        return extras

    def _features(self, buffer: "Buffer", rows: "torch.Tensor | None") -> np.ndarray:
        inputs = {name: values.cpu().numpy() for name, values in self.take_inputs(buffer, rows).items()}
        return forward_with_features(self.graph, self.student.weights())(inputs)[1].astype(np.float64)


def _ridge_fit(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The weights, and then the intercept."""
    centred = features - features.mean(0)
    scatter = centred.T @ centred
    ridge = (_MISS_RIDGE * scatter.trace() / len(scatter) + 1e-9) * np.eye(len(scatter))
    weights = np.linalg.solve(scatter + ridge, centred.T @ targets)
    return np.append(weights, targets.mean() - features.mean(0) @ weights).astype(np.float32)
