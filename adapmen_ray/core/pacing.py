"""How a run's gradient steps and its budget of labels are spread over its steps."""

from collections.abc import Mapping

from adapmen_ray.core.messages import Rows
from adapmen_ray.settings.schema import Settings

Counts = Mapping[str, int]
# After a share x of the steps, x to this power of the budget is spent: a young student needs more help.
PACE = 0.7


class Pacing:
    """The run follows its environment steps. An expert that sets the pace itself brings a subclass."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def steps_used(self, counts: Counts) -> int:
        """How far the run is, out of `steps`."""
        return counts["env_steps"]

    def progress(self, counts: Counts) -> float:
        return self.steps_used(counts) / self._settings.steps

    def is_done(self, counts: Counts) -> bool:
        return self.steps_used(counts) >= self._settings.steps

    def why_done(self, counts: Counts) -> str:
        """To follow the name of a finished run."""
        return f"has finished its {counts['env_steps']:,} steps. To extend it, give more with steps=..."

    def room_for_labels(self, counts: Counts) -> int | None:
        """How many more may be stored, or None for any number."""
        budget = self._settings.label_budget
        return None if budget is None else max(budget - counts["labels"], 0)

    def label_rate(self, counts: Counts) -> float | None:
        """The share of the next round's steps that may become labels, or None if there is no budget."""
        settings, steps = self._settings, counts["env_steps"]
        if settings.label_budget is None:
            return None
        left = max(settings.label_budget - counts["labels"], 0)
        due_now, due_then = (min(count / settings.steps, 1) ** PACE for count in (steps, steps + settings.round_steps))
        part = (due_then - due_now) / (1 - due_now) if due_now < 1 else 1
        return min(left * part / settings.round_steps, 1)

    def updates_due(self, before: Counts, after: Counts) -> int:
        """For the round between those counts. Updates follow the fleet's steps, however the rounds happen to be cut."""
        learner, round_steps = self._settings.learner, self._settings.round_steps
        if after["env_steps"] < learner.start:
            return 0
        earned_before, earned_after = (each["env_steps"] * learner.updates // round_steps for each in (before, after))
        return earned_after - earned_before

    def state(self) -> Rows:
        return {}

    def restore(self, state: Rows) -> None:
        """The inverse of `state`, from the learner's whole state."""
