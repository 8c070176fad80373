"""Thousands of copies give more rows than a learner can use, so `label_share` keeps only some."""

import math

import numpy as np

from adapmen_ray.settings.schema import Settings


class Thinning:
    """A student with memory needs whole episodes, so it gets every step of some copies. Others get random rows."""

    def __init__(self, settings: Settings, copies: int) -> None:
        self._copies, self._usual_steps = copies, settings.round_steps / max(settings.actors, 1)
        # Otherwise an answer that a budget has paid for would be dropped.
        self._share = settings.label_share if settings.student.memory or not settings.chooses_queries else 1
        self.recorded: np.ndarray | None = None  # With memory, a flag for each copy whose steps are stored.
        if self._share < 1 and settings.student.memory:
            # They are spread out, since a simulator may give neighbouring copies the same terrain.
            count = math.ceil(self._share * copies)
            self.recorded = np.isin(np.arange(copies), np.arange(count) * copies // count)

    def storable(self, steps: int, generator: np.random.Generator) -> np.ndarray | None:
        """Flag the copies whose next step may be stored, in a request for this many steps. None is all of them."""
        if self._share == 1 or self.recorded is not None:
            return self.recorded
        # A short opening round may store as many rows as a whole one.
        return generator.random(self._copies) < self._share * max(self._usual_steps / steps, 1)
