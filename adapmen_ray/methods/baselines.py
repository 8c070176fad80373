"""Behavioural cloning, DAgger and random takeovers share a gate that ignores what the student proposes."""

import numpy as np
from pydantic import Field

from adapmen_ray.core.asking import AskAtRandom, AskRule
from adapmen_ray.core.gate import Gate, GateContext
from adapmen_ray.core.messages import Decision, Step
from adapmen_ray.core.method import Feedback, Method, cannot_ask_later
from adapmen_ray.core.threshold import EXPERT_DRIVES
from adapmen_ray.settings.schema import Settings


class Baseline(Method):
    """A baseline's p has a meaning of its own, so the expert drives the first round whatever `threshold.p` says."""

    ask_rule: type[AskRule] | None = AskAtRandom

    def p_before_learning(self) -> float:
        return EXPERT_DRIVES


def misfit_of_budget(settings: Settings) -> str | None:
    """Refuse a budget of queries, for a baseline that is defined by asking on every step of its choice."""
    if not settings.query_budget:
        return None
    return (
        f"{settings.method} cannot choose its queries, so it cannot keep to a budget of them. "
        "Set query_budget=null, or use adapmen, dagger, bc, random-gate or thrifty-dagger"
    )


def misfit_of_critic(settings: Settings) -> str | None:
    """Refuse what a baseline cannot do if it has a critic, and asks only when the expert is to act."""
    if settings.student.memory:
        return f"The critic of {settings.method} has no memory. Drop student.memory, or use another method"
    if settings.store == "queries" and not settings.query_budget:
        return f"{settings.method} queries the expert only when it takes over. Set store=takeovers"
    return None


class RandomGate(Gate):
    """The expert acts with probability 1 - p. It is asked only for what is executed or stored."""

    name, takes_tensors = "random", True

    def __init__(self, context: GateContext) -> None:
        super().__init__(context)
        self._stores_queries = context.stores_queries

    def decide(self, step: Step) -> Decision:
        rows = np.ones(len(step.outputs), bool) if step.chosen is None else step.chosen
        draws = np.zeros(len(rows))
        draws[rows] = self.generator.random(np.count_nonzero(rows))
        takeovers = draws > step.p
        if self.expert.sees_every_step or (self._stores_queries and step.storable is None):
            return Decision(self.expert.ask().actions, draws, takeovers)
        wanted = takeovers | step.storable if self._stores_queries and step.storable is not None else takeovers
        return Decision(self.expert.ask(wanted).actions, draws, takeovers)


class Demonstrate(AskAtRandom):
    """This asks on every step until the budget is spent."""

    spends_budget_at_once = True


class BehaviouralCloning(Baseline):
    """The expert drives throughout, or a recording takes its place."""

    ask_rule = Demonstrate
    gate = RandomGate
    stores_queries = True

    def rule(self, feedback: Feedback) -> float:
        return EXPERT_DRIVES

    @classmethod
    def misfit(cls, settings: Settings) -> str | None:
        return cannot_ask_later(settings) if settings.ask == "later" else None


class DAgger(Baseline):
    """In DAgger (Ross et al., 2011) the expert acts with probability β = 1 - p, and labels steps whoever acts."""

    class Options(Method.Options):
        """This sets how β falls."""

        ramp: float = Field(
            0.0,
            ge=0,
            le=1,
            description="For `dagger`, the share of `steps` over which the expert's chance of acting falls from 1 to "
            "0, after the first round.",
        )

    gate = RandomGate
    stores_queries = True

    def rule(self, feedback: Feedback) -> float:
        return min(feedback.progress / self.options.ramp, 1) if self.options.ramp else 1


class RandomTakeovers(Baseline):
    """As a control for any gate, this takes over at random, at the rate of `threshold.delta` or of a budget."""

    gate = RandomGate

    def rule(self, feedback: Feedback) -> float:
        if self.settings.query_budget:  # The ask rule draws the steps, and every answer runs.
            return EXPERT_DRIVES
        rate = feedback.affordable_rate
        return 1 - (self.settings.threshold.delta if rate is None else rate)

    @classmethod
    def misfit(cls, settings: Settings) -> str | None:
        return cannot_ask_later(settings) if settings.ask == "later" else super().misfit(settings)
