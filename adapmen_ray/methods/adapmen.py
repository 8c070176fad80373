"""AdapMen (Liu et al., 2023) lets the expert take over where the student's action would lose more than p in value."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from adapmen_ray.core.asking import Novelty
from adapmen_ray.core.gate import Gate, GateContext
from adapmen_ray.core.messages import Decision, PolicySnapshot, Rows, SampleBatch, Step, Sums
from adapmen_ray.core.method import Feedback, Method
from adapmen_ray.core.trainer import Trainer
from adapmen_ray.transfers import Array, as_type, beside, is_tensor, namespace_of, to_host

SLOPE_SUMS = ("slope_loss", "slope_distance")  # Of the positive Q gaps, and of the distances to the expert's action.

_HALF_CAUTION = 4  # The novelty at which half of the caution applies.
_WEIGHT_NEAR_A_COST = 10  # A miss counts this many times in a state like one that has lately led to a cost.
_YOUTH, _RESERVE_FROM = 0.06, 0.85  # Shares of a run.


def _decision(step: Step, expert_actions: Array, scores: Array) -> Decision:
    if step.near_a_cost is not None:
        scores = scores * (1 + (_WEIGHT_NEAR_A_COST - 1) * beside(step.near_a_cost, scores))
    return Decision(expert_actions, scores, scores > step.p)


class QGapGate(Gate):
    """The paper's gate scores D_Q = Q(s, expert's action) - Q(s, student's action), which may be negative."""

    name, score_name, takes_tensors = "q-gap", "D_Q", True

    def decide(self, step: Step) -> Decision:
        answer = self.expert.ask(with_gaps=True)
        assert answer.gaps is not None
        scores = self._scores(step, answer.actions, answer.gaps, answer.given)
        return _decision(step, answer.actions, scores)

    def _scores(self, step: Step, expert_actions: Array, gaps: Array, given: np.ndarray) -> Array:
        return gaps


class FlooredQGapGate(QGapGate):
    """A learnt Q is blind to some mistakes, so this scores at least the fleet's mean loss at the action's distance."""

    name, score_name = "floored-q-gap", "the floored D_Q"

    def __init__(self, context: GateContext) -> None:
        super().__init__(context)
        self._slope = 0.0
        self._seen: list[tuple[Array, Array, np.ndarray]] = []

    def receive(self, snapshot: PolicySnapshot) -> None:
        self._slope = float(snapshot.extras["slope"])

    def _scores(self, step: Step, expert_actions: Array, gaps: Array, given: np.ndarray) -> Array:
        distances = self.head.separation(expert_actions, step.student_actions)
        self._seen.append((gaps, distances, given))
        return self._floored(step, gaps, distances)

    def _floored(self, step: Step, gaps: Array, distances: Array) -> Array:
        return namespace_of(gaps).maximum(gaps, self._slope * distances) if self._slope else gaps

    def take_sums(self) -> Sums:
        if not self._seen:
            return {}
        gaps, distances, given = np.concatenate(to_host(self._seen) if is_tensor(self._seen[0][0]) else self._seen, 1)
        self._seen, counted = [], (given > 0) & np.isfinite(gaps + distances)
        sums = float(gaps[counted].clip(0).sum()), float(distances[counted].sum())
        return dict(zip(SLOPE_SUMS, sums, strict=True))


class CautiousGate(FlooredQGapGate):
    """This scores the floored gap in half-ranges of the action, and raises it in novel states.

    A few huge Q gaps would hold p high for rounds after them, and meanwhile a young student would crash unhelped.
    So Q's part is bounded, and the unit does not move with the slope.
    """

    name, score_name = "cautious", "the cautious score"

    def __init__(self, context: GateContext) -> None:
        super().__init__(context)
        self._caution = context.settings.threshold.caution
        self._novelty: Novelty | None = None

    @staticmethod
    def snapshot_extras(trainer: Trainer) -> Rows:
        return Novelty.fitted_to(trainer)

    def receive(self, snapshot: PolicySnapshot) -> None:
        super().receive(snapshot)
        self._novelty = Novelty.of(snapshot)

    def _floored(self, step: Step, gaps: Array, distances: Array) -> Array:
        losses = gaps * (gaps > 0)
        scores = namespace_of(gaps).maximum(distances, losses / (losses + self._slope)) if self._slope else distances
        if self._novelty is None:
            return scores
        novelty = self._novelty.scores(step)
        return scores * (1 + self._caution * novelty / (novelty + _HALF_CAUTION))


class SurrogateGate(Gate):
    """With no Q, this scores the divergence of the two policies, times the steps that it can spoil."""

    name, score_name, takes_tensors = "surrogate", "the surrogate", True

    def __init__(self, context: GateContext) -> None:
        super().__init__(context)
        self._threshold, self._time_limit = context.settings.threshold, context.time_limit

    def decide(self, step: Step) -> Decision:
        answer = self.expert.ask(with_distribution=True)
        divergence = self.head.divergence(step.outputs, answer.actions, answer.distribution, self._threshold.spread)
        steps_left: Any = self._threshold.horizon
        if self._time_limit is not None:  # The steps left include this one: that is the H - h + 1 of the proof.
            steps_left = (self._time_limit - step.elapsed).clip(max=steps_left)
        scores = as_type(divergence, np.float64) * steps_left
        return _decision(step, answer.actions, scores)


GATES: dict[str | None, type[Gate]] = {
    gate.name: gate for gate in (QGapGate, FlooredQGapGate, CautiousGate, SurrogateGate)
}


class SlopeTrainer(Trainer):
    """This also keeps the slope of the floor, which is the fleet's mean loss for each half-range of distance."""

    _slope_sums: np.ndarray = np.zeros(2)  # They fade over about a window's steps.

    def store(self, labels: Rows, batches: Sequence[SampleBatch]) -> dict[str, float]:
        fading = math.exp(-sum(batch.steps for batch in batches) / self.settings.threshold.window)
        new = np.sum([[batch.sums.get(name, 0) for name in SLOPE_SUMS] for batch in batches], axis=0)
        self._slope_sums = fading * self._slope_sums + new
        return super().store(labels, batches)

    def extras(self) -> Rows:
        lost, distance = self._slope_sums
        return {"slope": np.array(self.settings.threshold.floor * lost / distance if distance else 0.0)}

    def state(self) -> Rows:
        return super().state() | {"threshold/slope_sums": self._slope_sums}

    def restore(self, state: Rows) -> None:
        super().restore(state)
        self._slope_sums = state["threshold/slope_sums"]


def _cautious_pace(progress: float) -> float:
    """Return a factor on what a label budget affords. Crashes gather early on, and after the budget has run out."""
    return 0.5 if progress > _RESERVE_FROM else 1 + 2 * max(1 - progress / _YOUTH, 0)


class AdapMen(Method):
    """This is the paper's method. The recipe puts the one of GATES that suits the run in place of its gate."""

    gate: type[Gate] = QGapGate
    trainer = SlopeTrainer

    @property
    def avoids_costs(self) -> bool:
        return self.settings.threshold.rule == "relative"  # The other rules fix p or δ, or are the paper's own.

    def rule(self, feedback: Feedback) -> float:
        rate = feedback.affordable_rate
        if rate is not None and self.settings.threshold.caution:
            rate = min(rate * _cautious_pace(feedback.progress), 1)
        return feedback.threshold.adapted_p(feedback.buffer_error, rate)


class AdapMenPi(AdapMen):
    """This gates on the surrogate even where the expert has a Q."""

    gate = SurrogateGate
