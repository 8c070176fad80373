"""The control for any gate: takeovers at the same rate, at random steps."""

from adapmen_ray.core.gate import Decision, Gate, Step
from adapmen_ray.core.method import Feedback, Method


class RandomGate(Gate):
    """The expert acts with probability 1 - p."""

    def decide(self, step: Step) -> Decision:
        draws = self.generator.random(len(step.outputs))
        return Decision(self.expert.act(step.observations), draws, draws > step.p)


class RandomTakeovers(Method):
    """Takes over at the rate of `threshold.delta`, or of the label budget."""

    gate = RandomGate
    expert_starts = True

    def rule(self, feedback: Feedback) -> float:
        rate = feedback.affordable_rate
        return 1 - (self.settings.threshold.delta if rate is None else rate)
