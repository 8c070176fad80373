"""A method is four parts: when to ask, who acts, the rule for p, and the loss. All methods share one loop."""

from dataclasses import dataclass
from typing import Any, ClassVar

from adapmen_ray.core.asking import AskRule, AskWhenNovel
from adapmen_ray.core.gate import Gate, GateContext
from adapmen_ray.core.messages import Rows
from adapmen_ray.core.threshold import EXPERT_DRIVES, Threshold, hold
from adapmen_ray.core.trainer import Trainer
from adapmen_ray.settings.schema import NO_EXPERT, Settings
from adapmen_ray.settings.sections import Section


@dataclass(frozen=True)
class Feedback:
    """Feedback is what the rule for p knows about the whole fleet after a round."""

    progress: float  # The share of the run that is done.
    buffer_error: float  # ε_b.
    affordable_rate: float | None  # The share of steps that a budget can pay for, if p is to keep to it.
    threshold: Threshold

    @property
    def delta(self) -> float:
        return self.threshold.delta

    def p_for_rate(self, rate: float) -> float:
        """Return the least p that at most this share of the recent scores exceeded."""
        return hold(self.threshold.gap_counts, rate)


class Method:
    """Subclass this, and name the subclass in `method=`. docs/methods.md has the contract."""

    class Options(Section):
        """A subclass declares the method's options as pydantic fields."""

    ask_rule: type[AskRule] | None = AskWhenNovel  # With None, the gate asks and p keeps it to a budget of queries.
    gate: type[Gate]
    trainer: ClassVar[type[Trainer]] = Trainer
    stores_queries: ClassVar[bool] = False  # Every answer becomes a label, whatever `store` says.

    def __init__(self, settings: Settings, options: Any) -> None:
        self.settings, self.options = settings, options

    def rule(self, feedback: Feedback) -> float:
        """Return the next p. This is AdapMen's rule, in the form that `threshold.rule` chooses."""
        return feedback.threshold.adapted_p(feedback.buffer_error, feedback.affordable_rate)

    def p_before_learning(self) -> float:
        """Return the p that holds until the first update."""
        return EXPERT_DRIVES if self.settings.threshold.p is None else self.settings.threshold.p

    @classmethod
    def misfit(cls, settings: Settings) -> str | None:
        """Return why the method cannot run with these settings and what to do about it, or None if it can."""
        if settings.data and settings.expert == NO_EXPERT:
            return "Only BC learns from a recording alone. Set method=bc, or name an expert for a warm start"
        if settings.ask == "later" and cls.ask_rule is None:
            return cannot_ask_later(settings)
        return None

    @property
    def avoids_costs(self) -> bool:
        """Say whether its parts read `step.near_a_cost`, and its run may keep an earlier student that had no cost."""
        return False

    @property
    def labels_every_query(self) -> bool:
        return self.stores_queries or self.settings.store == "queries"

    @property
    def ask_rule_in_use(self) -> type[AskRule] | None:
        return self.ask_rule if self.ask_rule and self.ask_rule.applies_under(self.settings) else None

    def build_ask_rule(self, context: GateContext) -> AskRule | None:
        return self.ask_rule_in_use(context) if self.ask_rule_in_use else None

    def build_gate(self, context: GateContext) -> Gate:
        return self.gate(context)

    def snapshot_extras(self, trainer: Trainer) -> Rows:
        """Return all that the actors' parts need from the learner, beside the student and p."""
        extras = trainer.extras()
        for part in (self.ask_rule_in_use, self.gate):
            if isinstance(part, type) and issubclass(part, AskRule | Gate):  # A user's gate may be a function.
                extras = extras | part.snapshot_extras(trainer)
        return extras


def cannot_ask_later(settings: Settings) -> str:
    return f"{settings.method} needs each answer before its step. Drop ask=later, or use adapmen or dagger"
