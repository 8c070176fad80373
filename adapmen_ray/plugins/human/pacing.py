"""A run that a person paces ends with their labels, and stores many short rounds."""

from collections.abc import Sequence

import numpy as np

from adapmen_ray.budget.pace import Counts
from adapmen_ray.core.messages import Rows, SampleBatch
from adapmen_ray.core.pacing import Pacing
from adapmen_ray.plugins.human.measures import STOPS


class PersonPacing(Pacing):
    """PersonPacing ends a run when the person's labels are in, and spreads the updates over its many short rounds.

    Updates that a round earns are owed until they fit, so that no round keeps the person's labels waiting.
    """

    _owed_updates = 0
    _has_stopped = False  # The person has, with this round.

    def steps_used(self, counts: Counts) -> int:
        steps, budget = self._settings.steps, self._settings.label_budget
        return max(counts["env_steps"], counts["labels"] * steps // budget if budget else 0)

    def why_done(self, counts: Counts) -> str:
        if counts["env_steps"] >= self._settings.steps:
            return super().why_done(counts)
        return f"has its {counts['labels']:,} labels. To extend it, give more with label_budget=..."

    def observe(self, batches: Sequence[SampleBatch]) -> None:
        self._has_stopped = any(batch.sums.get(STOPS) for batch in batches)

    def updates_due(self, before: Counts, after: Counts) -> int:
        self._owed_updates += super().updates_due(before, after)
        one_round = self._settings.learner.updates
        if self._has_stopped or self.is_done(after):
            updates = max(
                self._owed_updates, one_round if self._has_stopped or after["labels"] > before["labels"] else 0
            )
        else:
            updates = min(self._owed_updates, one_round) if after["env_steps"] >= self._settings.round_steps else 0
        if after["labels"]:
            self._owed_updates = max(self._owed_updates - updates, 0)
        return updates

    def state(self) -> Rows:
        return {"owed_updates": np.array(self._owed_updates)}

    def restore(self, state: Rows) -> None:
        self._owed_updates = int(state.get("owed_updates", 0))
