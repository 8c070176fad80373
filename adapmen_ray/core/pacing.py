"""Pacing says how far a run is, and spreads its gradient steps over its environment steps."""

import math
from collections.abc import Sequence

from adapmen_ray.budget.pace import Counts
from adapmen_ray.core.messages import Rows, SampleBatch
from adapmen_ray.settings.schema import Settings

SHORT_ROUNDS = 3  # Those of `learner.opening_updates`.
_WARM_START_ROUNDS = 10  # A recording gets the updates of this many rounds before the first step.


class Pacing:
    """The run follows its environment steps. An expert that sets the pace itself brings a subclass."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def steps_used(self, counts: Counts) -> int:
        """Return how far the run is, out of `steps`."""
        return counts["env_steps"]

    def progress(self, counts: Counts) -> float:
        return self.steps_used(counts) / self._settings.steps

    def is_done(self, counts: Counts) -> bool:
        return self.steps_used(counts) >= self._settings.steps

    def why_done(self, counts: Counts) -> str:
        """Return the words that follow the name of a finished run in a message."""
        return f"has finished its {counts['env_steps']:,} steps. To extend it, give more with steps=..."

    def observe(self, batches: Sequence[SampleBatch]) -> None:
        """Take in a round's batches, before `updates_due`."""

    def updates_due(self, before: Counts, after: Counts) -> int:
        """Return the gradient steps for the round between these counts. They follow the fleet's steps."""
        learner, round_steps = self._settings.learner, self._settings.round_steps
        if after["env_steps"] < learner.start:
            return 0
        if not after["env_steps"] and after["labels"] > after["expert_queries"]:  # These come from a recording.
            return _WARM_START_ROUNDS * learner.updates
        earned_before, earned_after = (each["env_steps"] * learner.updates // round_steps for each in (before, after))
        is_an_opening = self._settings.query_budget and not before["round"]  # It is short, and must teach all the same.
        fewest = learner.opening_updates if before["round"] < SHORT_ROUNDS else 0
        return max(earned_after - earned_before, learner.updates if is_an_opening else 0, fewest)

    def state(self) -> Rows:
        return {}

    def restore(self, state: Rows) -> None:
        """Take back what `state` gave, from the learner's whole state."""


class LaterPacing(Pacing):
    """Under `ask=later` the answers may trail far behind the steps, and the run is only as far as both are."""

    def _steps_for(self, answers: int) -> int:
        steps = self._settings.steps
        return answers * steps // min(self._settings.most_queries or steps, steps)

    def steps_used(self, counts: Counts) -> int:
        return min(counts["env_steps"], self._steps_for(counts["expert_queries"]))

    def is_done(self, counts: Counts) -> bool:
        """Say whether the steps are done. The schedule knows whether answers are still to come."""
        return counts["env_steps"] >= self._settings.steps

    def updates_due(self, before: Counts, after: Counts) -> int:
        if not self.is_done(before):
            return super().updates_due(before, after)
        answers = after["expert_queries"] - before["expert_queries"]
        steps = max(self._steps_for(answers), after["env_steps"] - before["env_steps"])
        return math.ceil(steps * self._settings.learner.updates / self._settings.round_steps)
