"""AdapMen (Liu et al., 2023): the expert takes over where the student's action would lose more than p of its value."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from adapmen_ray.core.gate import Decision, Gate, GateContext, Step
from adapmen_ray.core.messages import PolicySnapshot, Rows, SampleBatch, Sums
from adapmen_ray.core.method import Feedback, Method
from adapmen_ray.methods.novelty import Novelty, NoveltyStage, NoveltyTrainer
from adapmen_ray.students.inference import Forward

SURROGATE = "surrogate"
SLOPE_SUMS = ("slope_loss", "slope_distance")  # Of the positive Q gaps, and of the distances to the expert's action.

_HALF_CAUTION = 4  # The novelty at which half of the caution applies.
_YOUTH, _RESERVE_FROM = 0.06, 0.85  # Shares of a run.


class QGapGate(Gate):
    """D_Q = Q(s, expert's action) - Q(s, student's action). It is signed: an action that Q prefers is no mistake."""

    name = "q"

    def decide(self, step: Step) -> Decision:
        expert_actions, gaps = self.expert.act_with_gaps(step.observations, step.student_actions)
        return Decision(expert_actions, gaps, gaps > step.p)


class FlooredQGapGate(QGapGate):
    """A learnt Q is blind to some mistakes. So an action loses at least the fleet's mean loss at its distance."""

    def __init__(self, context: GateContext) -> None:
        super().__init__(context)
        self._slope = 0.0
        self._seen: list[tuple[np.ndarray, np.ndarray]] = []

    def receive(self, snapshot: PolicySnapshot, student: Forward) -> Forward:
        self._slope = float(snapshot.extras["slope"])
        return student

    def decide(self, step: Step) -> Decision:
        expert_actions, gaps = self.expert.act_with_gaps(step.observations, step.student_actions)
        distances = self.head.separation(expert_actions, step.student_actions)
        self._seen.append((gaps, distances))
        scores = self._scores(gaps, distances)
        return Decision(expert_actions, scores, scores > step.p)

    def _scores(self, gaps: np.ndarray, distances: np.ndarray) -> np.ndarray:
        return np.maximum(gaps, self._slope * distances) if self._slope else gaps

    def take_sums(self) -> Sums:
        if not self._seen:
            return {}
        gaps, distances = np.concatenate(self._seen, 1)
        self._seen = []
        return dict(zip(SLOPE_SUMS, (float(gaps.clip(0).sum()), float(distances.sum())), strict=True))


class CautiousGate(FlooredQGapGate):
    """The floored gap in half-ranges of the action, raised in novel states.

    A few huge Q gaps would hold p high for rounds after them, and meanwhile a young student would crash unhelped.
    So Q's part is bounded, and the unit does not move with the slope.
    """

    def __init__(self, context: GateContext) -> None:
        super().__init__(context)
        self._caution = context.settings.caution
        self._novelty: Novelty | None = None

    def receive(self, snapshot: PolicySnapshot, student: Forward) -> Forward:
        self._novelty = Novelty.of(snapshot)
        return super().receive(snapshot, self._novelty.student if self._novelty else student)

    def _scores(self, gaps: np.ndarray, distances: np.ndarray) -> np.ndarray:
        losses = np.maximum(gaps, 0.0)
        scores = np.maximum(distances, losses / (losses + self._slope)) if self._slope else distances
        if self._novelty is None:
            return scores
        novelty = self._novelty.scores()
        return scores * (1 + self._caution * novelty / (novelty + _HALF_CAUTION))


class DivergenceGate(Gate):
    """The surrogate for an expert with no Q: the divergence of the two policies, times the steps it can spoil."""

    name = SURROGATE

    def __init__(self, context: GateContext) -> None:
        super().__init__(context)
        self._threshold, self._time_limit = context.settings.threshold, context.time_limit

    def decide(self, step: Step) -> Decision:
        expert_actions, distribution = self.expert.act(step.observations), self.expert.distribution(step.observations)
        divergence = self.head.divergence(step.outputs, expert_actions, distribution, self._threshold.spread)
        steps_left: Any = self._threshold.horizon
        if self._time_limit is not None:  # The steps left include this one: that is the H - h + 1 of the proof.
            steps_left = np.minimum(self._time_limit - step.elapsed, steps_left)
        gaps = divergence.astype(np.float64) * steps_left
        return Decision(expert_actions, gaps, gaps > step.p)


class SlopeTrainer(NoveltyTrainer):
    """Also keeps the slope of the floor: the fleet's mean loss for each half-range of distance."""

    _slope_sums: np.ndarray = np.zeros(2)  # They fade over about a window's steps.

    def store(self, labels: Rows, batches: Sequence[SampleBatch]) -> dict[str, float]:
        fading = math.exp(-sum(batch.steps for batch in batches) / self.settings.threshold.window)
        new = np.sum([[batch.sums.get(name, 0) for name in SLOPE_SUMS] for batch in batches], axis=0)
        self._slope_sums = fading * self._slope_sums + new
        return super().store(labels, batches)

    def extras(self) -> Rows:
        lost, distance = self._slope_sums
        return super().extras() | {
            "slope": np.array((self.settings.threshold.floor or 0) * lost / distance if distance else 0.0)
        }

    def state(self) -> Rows:
        return super().state() | {"threshold/slope_sums": self._slope_sums}

    def restore(self, state: Rows) -> None:
        super().restore(state)
        self._slope_sums = state["threshold/slope_sums"]


def _q_gap_or_surrogate(context: GateContext) -> Gate:
    if context.expert.has_q:
        if not context.architecture.head.is_metric:
            return QGapGate(context)
        return CautiousGate(context) if context.settings.caution else FlooredQGapGate(context)
    gate = DivergenceGate(context)
    gate.notice = "The expert has no Q, so the gate uses the policy-divergence surrogate."
    return gate


def _cautious_pace(progress: float) -> float:
    """A factor on what a label budget affords. Crashes gather in the first rounds, and after the budget has run out."""
    return 0.5 if progress > _RESERVE_FROM else 1 + 2 * max(1 - progress / _YOUTH, 0)


class AdapMen(Method):
    """Gates on the Q gap, or on the surrogate if the expert has no Q. Its rule is the default of all methods."""

    gate = staticmethod(_q_gap_or_surrogate)
    first_stage = NoveltyStage
    trainer = SlopeTrainer
    score_name = "D_Q"

    def rule(self, feedback: Feedback) -> float:
        rate = feedback.affordable_rate
        if rate is not None and self.settings.caution:
            rate = min(rate * _cautious_pace(feedback.progress), 1)
        return feedback.threshold.adapted_p(feedback.buffer_error, rate)


class AdapMenPi(AdapMen):
    """Always gates on the surrogate."""

    gate = DivergenceGate
