"""Estimate how long training still takes. A budget is spent early, so the steps alone would promise far too long."""

import math
from collections.abc import Mapping
from typing import Any

from adapmen_ray.settings.schema import Settings


class TimeLeft:
    """This prices the queries that are left at the expert's measured speed, and the steps at all the other time."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._first: Mapping[str, Any] | None = None  # The round that is left out, since it includes warming up.
        self._expert_seconds = 0.0

    def after_round(self, metrics: Mapping[str, Any], steps_used: int) -> float:
        """Take each round's metrics once, and return the seconds left, or NaN until there is something to go by."""
        settings = self._settings
        if self._first is None:
            self._first, self._first_step = metrics, steps_used
            return math.nan
        self._expert_seconds += metrics["seconds_expert"] / max(settings.actors, 1)
        seconds, queries = (metrics[name] - self._first[name] for name in ("wall_seconds", "expert_queries"))
        steps, steps_left = steps_used - self._first_step, max(settings.steps - steps_used, 0)
        if not steps:
            return math.nan
        if not settings.most_queries or settings.ask == "later":  # Under ask=later, `steps_used` follows the answers.
            return seconds / steps * steps_left
        queries_left = min(max(settings.most_queries - metrics["expert_queries"], 0), steps_left)
        if queries_left and not queries:
            return math.nan
        asking = min(self._expert_seconds, seconds)
        return asking / max(queries, 1) * queries_left + (seconds - asking) / steps * steps_left
