"""An ask rule chooses, from the student alone, the steps on which the expert is asked."""

from typing import TYPE_CHECKING

import numpy as np

from adapmen_ray.core.gate import GateContext
from adapmen_ray.core.messages import PolicySnapshot, Rows, Step
from adapmen_ray.settings.schema import Settings
from adapmen_ray.transfers import Array, beside, namespace_of, to_host

if TYPE_CHECKING:
    from adapmen_ray.core.trainer import Trainer

_RIDGE = 0.01  # λ, as a share of the labels' mean ‖φ‖².
_MOST_SINGLE_UPDATES = 32  # Of the novelty, on one step. For more rows it is quicker to solve once.
_RANK_WINDOW, _RANK_POWER = 300, 2


class AskRule:
    """An ask rule runs in each rollout actor before the gate. The expert is asked about the rows that it chooses."""

    takes_tensors = False  # It reads no observation, and so those can stay on a simulator's device.
    steps_before_a_crash: tuple[int, ...] = ()  # After a crash, the states this far back are asked about too.
    steps_before_a_cost: tuple[int, ...] = ()  # Where a cost begins, one of the states this far back is.
    spends_budget_at_once = False  # The budget goes to the first steps, and no step is taken after it.

    def __init__(self, context: GateContext) -> None:
        self.options, self.generator = context.options, context.generator

    @staticmethod
    def applies_under(settings: Settings) -> bool:
        """Say whether the rule is used. Where it is not, the gate asks about whichever rows it needs."""
        return True

    @staticmethod
    def snapshot_extras(trainer: "Trainer") -> Rows:
        """Compute, in the learner, what the rule needs beside the student."""
        return {}

    def receive(self, snapshot: PolicySnapshot) -> None:
        """Take what the learner has sent, once for each round."""

    def choose(self, step: Step) -> np.ndarray:
        """Return a flag for each environment copy, which is true where the expert should be asked."""
        raise NotImplementedError(f"{type(self).__name__} needs choose(self, step)")

    def note_granted(self, step: Step) -> None:
        """Learn which of the rows the budget could pay for. They are `step.chosen`."""


class AskAtRandom(AskRule):
    """Under a budget of queries or `ask=later`, this asks at random, at the rate that the budget can pay for."""

    takes_tensors = True

    @staticmethod
    def applies_under(settings: Settings) -> bool:
        return settings.chooses_queries

    def choose(self, step: Step) -> np.ndarray:
        return self.generator.random(len(step.outputs)) < step.rate


class AskWhenNovel(AskAtRandom):
    """This asks with a chance that grows with the state's rank in novelty.

    Asking only about the most novel states would spend the budget on falls that are past saving.
    """

    steps_before_a_crash = (16, 32, 8, 48, 24, 64, 40, 80)  # The most telling come first, as a grant may run out.
    steps_before_a_cost = (0, 1, 4)  # They take turns, since nothing says how early a cost can be averted.

    def __init__(self, context: GateContext) -> None:
        super().__init__(context)
        self._novelty: Novelty | None = None
        self._recent = np.zeros(0, np.float32)

    @staticmethod
    def snapshot_extras(trainer: "Trainer") -> Rows:
        return Novelty.fitted_to(trainer)

    def receive(self, snapshot: PolicySnapshot) -> None:
        self._novelty = Novelty.of(snapshot)

    def choose(self, step: Step) -> np.ndarray:
        if self._novelty is None or not 0 < step.rate < 1:
            return super().choose(step)
        scores = self._novelty.scores(step)
        self._recent = np.concatenate((self._recent[-_RANK_WINDOW:], scores))
        ordered = np.sort(self._recent)
        below, up_to = (ordered.searchsorted(scores, side) for side in ("left", "right"))
        # A draw within ties keeps the ranks even, and so the rate right, where states repeat.
        ranks = self.generator.uniform(below, up_to) / len(ordered)
        ranks = ranks if step.near_a_cost is None else np.maximum(ranks, step.near_a_cost)
        power = min(_RANK_POWER, 1 / step.rate - 1)  # No chance may pass 1.
        return self.generator.random(len(scores)) < (power + 1) * step.rate * ranks**power

    def note_granted(self, step: Step) -> None:
        if self._novelty:
            self._novelty.add(step)


class Novelty:
    """Novelty is how little the labels so far say about a state, as the student's last hidden layer φ sees it.

    It is φᵀA⁻¹φ, with A = λI + Σφφᵀ over the labels, which is the variance of a linear fit to them.
    """

    def __init__(self, extras: Rows) -> None:
        self._precision, self._usual = extras["precision"].astype(np.float64), float(extras["usual_novelty"])
        self._beside_features: Array = None  # The precision, in the place where the student runs.

    @staticmethod
    def is_in(snapshot: PolicySnapshot) -> bool:
        return "precision" in snapshot.extras

    @classmethod
    def of(cls, snapshot: PolicySnapshot) -> "Novelty | None":
        """Return the snapshot's measure of novelty, or None while there are no labels."""
        return cls(snapshot.extras) if cls.is_in(snapshot) else None

    @classmethod
    def fitted_to(cls, trainer: "Trainer") -> Rows:
        """Compute A⁻¹ for a snapshot. It follows from the weights and the labels, so no checkpoint holds it."""
        labels, count, sample = trainer.labels, len(trainer.labels), trainer.error_sample
        if not count:
            return {}
        rows = labels.draw(np.random.default_rng(count), sample) if count > sample else None
        return cls.fit(trainer.features(rows).astype(np.float64), count)

    @staticmethod
    def fit(features: np.ndarray, count: int) -> Rows:
        """Compute A⁻¹ and the labels' own mean novelty, from the features of a sample of `count` labels."""
        moments = features.T @ features / len(features)
        precision = np.linalg.inv(count * moments + (_RIDGE * moments.trace() + 1e-9) * np.eye(len(moments)))
        usual = np.array(np.sum(precision * moments) + 1e-12)
        return {"precision": precision.astype(np.float32), "usual_novelty": usual}

    def scores(self, step: Step) -> Array:
        """Return the novelty of each row, in multiples of the labels' own mean."""
        features: Array = step.features
        if self._beside_features is None:
            self._beside_features = beside(self._precision.astype(np.float32), features)
        variances = namespace_of(features).einsum("ij,ij->i", features @ self._beside_features, features)
        return beside(variances * (variances > 0) / self._usual, step.outputs)

    def add(self, step: Step) -> None:
        """Count the chosen rows as labels, so that the next step, which is much the same, no longer looks new."""
        assert step.features is not None and step.chosen is not None
        if not np.count_nonzero(step.chosen):
            return
        # In float32, a state far from all the labels would leave nothing but rounding of the precision.
        chosen, self._beside_features = to_host(step.features[step.chosen]).astype(np.float64), None
        if len(chosen) > _MOST_SINGLE_UPDATES:
            spread = np.eye(len(self._precision)) + self._precision @ (chosen.T @ chosen)
            self._precision = np.linalg.solve(spread, self._precision)
            return
        for features in chosen:
            direction = self._precision @ features
            if (variance := direction @ features) > 0:  # Rounding can take it below, and the update would explode.
                self._precision -= np.outer(direction, direction / (1 + variance))
