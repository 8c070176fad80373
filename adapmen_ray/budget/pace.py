"""A budget is spread over a run's steps. The learner keeps to one of labels, where no ask rule does that for it."""

from collections.abc import Mapping

from adapmen_ray.registry import HUMAN
from adapmen_ray.settings.schema import Settings

Counts = Mapping[str, int]

# After a share x of the steps, x to this power of a budget is spent: a young student needs more help.
PACE = 0.7


def share_due(start: float, end: float) -> float:
    """Return the share of what is left of a budget that falls between these two shares of a run."""
    due_before, due_after = (min(share, 1) ** PACE for share in (start, end))
    return (due_after - due_before) / (1 - due_before) if due_before < 1 else 1


class LabelPace:
    """A budget is kept by the ask rule, by storing a random share of the answers, or else by p."""

    def __init__(self, settings: Settings, has_ask_rule: bool, labels_every_query: bool) -> None:
        self._settings, self._limits_queries = settings, bool(settings.most_queries)
        self._thins = labels_every_query and not self._limits_queries
        self._binds_p = not (has_ask_rule if self._limits_queries else labels_every_query)

    def room(self, counts: Counts) -> int | None:
        """Return how many more labels may be stored, or None for any number. No costly one is ever dropped."""
        budget, are_costly = self._settings.label_budget, self._limits_queries or self._settings.expert == HUMAN
        return None if budget is None or are_costly else max(budget - counts["labels"], 0)

    def probability(self, counts: Counts) -> float:
        """Return the chance with which the actors are to store an answer."""
        return 1 if not self._thins or (rate := self._rate(counts)) is None else rate

    def affordable_rate(self, counts: Counts) -> float | None:
        """Return the share of the steps on which the expert may take over, if p is to keep to one."""
        return self._rate(counts) if self._binds_p else None

    def _rate(self, counts: Counts) -> float | None:
        settings, steps = self._settings, counts["env_steps"]
        budget = settings.most_queries or settings.label_budget
        # RLlib's loop may go on past `steps`, and reach a budget of labels after all.
        if budget is None or not (settings.query_budget or settings.label_budget_can_bind or steps > budget):
            return None
        share = share_due(steps / settings.steps, (steps + settings.round_steps) / settings.steps)
        used = counts["expert_queries" if self._limits_queries else "labels"]
        return min(max(budget - used, 0) * share / settings.round_steps, 1)
