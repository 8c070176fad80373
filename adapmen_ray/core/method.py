"""A method is a gate, a rule for p, a trainer and their options. All methods share one loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from adapmen_ray.core.first_stage import FirstStage, TwoStageGate
from adapmen_ray.core.gate import Gate, GateContext
from adapmen_ray.core.threshold import Threshold, hold
from adapmen_ray.core.trainer import Trainer
from adapmen_ray.settings.schema import Settings
from adapmen_ray.settings.sections import Section


@dataclass(frozen=True)
class Feedback:
    """What a rule knows after a round, from the whole fleet."""

    progress: float  # The share of the run that is done.
    buffer_error: float  # ε_b.
    affordable_rate: float | None  # The share of steps that a budget can pay for, if p is to keep to it.
    threshold: Threshold

    @property
    def delta(self) -> float:
        return self.threshold.delta

    def p_for_rate(self, rate: float) -> float:
        """The least p that at most this share of the recent scores exceeded."""
        return hold(self.threshold.gap_counts, rate)


class Method:
    """Subclass it, and name the subclass in `method=`. docs/architecture.md has the contract."""

    class Options(Section):
        """A subclass declares the method's options as pydantic fields."""

    gate: Callable[[GateContext], Gate]
    trainer: ClassVar[type[Trainer]] = Trainer

    # With a first stage, the gate sees only the rows that were asked about. So it may keep nothing for each copy.
    first_stage: ClassVar[type[FirstStage] | None] = None
    limits_own_queries: ClassVar[bool] = False  # Its gate keeps to `expert.affordable`, and needs no first stage.
    needs_takeovers: ClassVar[bool] = False  # So its answers cannot come later.
    demonstrates: ClassVar[bool] = False  # The expert drives until a budget is spent, and then nobody does.
    stores_queries: ClassVar[bool] = False  # Every answer becomes a label, whatever `store` says.
    asks_only_to_act: ClassVar[bool] = False  # So there is no other answer to store.
    expert_starts: ClassVar[bool] = False  # The expert drives the first round, whatever `threshold.p` says.
    p_limits_labels: ClassVar[bool] = True  # Otherwise a label budget is met by storing rows at random.
    learns_from_recordings: ClassVar[bool] = False
    allows_memory: ClassVar[bool] = True  # A critic that needs each observation to tell all does not.
    score_name: ClassVar[str | None] = None  # Where the gate's score estimates lost value, reports show its tail.

    def __init__(self, settings: Settings, options: Any) -> None:
        self.settings, self.options = settings, options

    def make_gate(self, context: GateContext) -> Gate:
        if not (self.settings.chooses_queries and self.first_stage):
            return self.gate(context)
        return TwoStageGate(
            context, self.first_stage(context), self.gate(context) if self.settings.ask == "now" else None
        )

    def rule(self, feedback: Feedback) -> float:
        """The next p. This is AdapMen's, in the form that `threshold.rule` chooses."""
        return feedback.threshold.adapted_p(feedback.buffer_error, feedback.affordable_rate)

    @classmethod
    def misfit(cls, settings: Settings) -> str | None:
        """Why the method cannot run with these settings, and the remedy. None if it can."""
        if settings.data and not cls.learns_from_recordings:
            return "Only BC learns from a recording. Set method=bc, or drop data"
        if settings.student.memory and not cls.allows_memory:
            return f"The critic of {settings.method} has no memory. Drop student.memory, or use another method"
        if settings.ask == "later" and (cls.needs_takeovers or not cls.first_stage):
            return f"{settings.method} needs each answer before its step. Drop ask=later, or use adapmen or dagger"
        if settings.query_budget and not (cls.first_stage or cls.limits_own_queries):
            return (
                f"{settings.method} cannot choose its queries, so it cannot keep to a budget of them. "
                "Set query_budget=null, or use adapmen, dagger, bc, random-gate or thrifty-dagger"
            )
        if settings.store == "queries" and cls.asks_only_to_act and not settings.query_budget:
            return f"{settings.method} queries the expert only when it takes over. Set store=takeovers"
        return None

    @property
    def labels_every_query(self) -> bool:
        return self.stores_queries or self.settings.store == "queries"
