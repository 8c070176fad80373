"""The control for any gate: takeovers at the same rate, at random steps."""

from adapmen_ray.core.first_stage import FirstStage
from adapmen_ray.core.gate import Decision, Gate, GateContext, Step
from adapmen_ray.core.method import Feedback, Method
from adapmen_ray.core.threshold import EXPERT_DRIVES


class RandomGate(Gate):
    """The expert acts with probability 1 - p. It is asked only for what is executed or stored."""

    def __init__(self, context: GateContext) -> None:
        super().__init__(context)
        self._stores_queries = context.stores_queries

    def decide(self, step: Step) -> Decision:
        draws = self.generator.random(len(step.outputs))
        takeovers = draws > step.p
        if self.expert.sees_every_step or (self._stores_queries and step.storable is None):
            return Decision(self.expert.act(step.observations), draws, takeovers)
        asked = takeovers | step.storable if self._stores_queries and step.storable is not None else takeovers
        return Decision(self.expert.act_where(step.observations, asked, step.student_actions), draws, takeovers, asked)


class RandomTakeovers(Method):
    """Takes over at the rate of `threshold.delta`, or of a budget."""

    gate = RandomGate
    first_stage = FirstStage
    expert_starts = needs_takeovers = True

    def rule(self, feedback: Feedback) -> float:
        if self.settings.query_budget:  # The first stage draws the steps, and every answer runs.
            return EXPERT_DRIVES
        rate = feedback.affordable_rate
        return 1 - (self.settings.threshold.delta if rate is None else rate)
