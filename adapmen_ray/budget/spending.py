"""An actor spends each request's grant over its steps, and keeps only as many rows as the learner can use."""

import math
import sys
from dataclasses import dataclass

import numpy as np

from adapmen_ray.settings.schema import Settings


@dataclass(frozen=True)
class Grant:
    """A grant is one request's part of a budget of queries."""

    quota: float = math.inf  # What the ask rule aims at.
    allowance: int = sys.maxsize  # What may not be passed.
    is_firm: bool = False  # Chance may then leave none of the quota over.

    @property
    def limit(self) -> int | None:
        """Return the allowance, or None if there is no budget."""
        return None if self.allowance == sys.maxsize else self.allowance


UNLIMITED = Grant()


class Spending:
    """This says on each step which copies' answers could be stored, and about what share of them to ask.

    Thousands of copies give more rows than a learner can use, so `label_share` keeps only some. A student with memory
    needs whole episodes, so it gets every step of some copies. Others get random rows.
    """

    def __init__(self, settings: Settings, copies: int, generator: np.random.Generator) -> None:
        self._copies, self._generator = copies, generator
        self._usual_steps = settings.round_steps / max(settings.actors, 1)
        # Otherwise an answer that a budget has paid for would be dropped.
        self._share = settings.label_share if settings.student.memory or not settings.chooses_queries else 1
        self.label_probability = 1.0  # The learner lowers it to keep to a budget of labels.
        self.recorded: np.ndarray | None = None  # With memory, a flag for each copy whose steps are stored.
        if self._share < 1 and settings.student.memory:
            # They are spread out, since a simulator may give neighbouring copies the same terrain.
            count = math.ceil(self._share * copies)
            self.recorded = np.isin(np.arange(copies), np.arange(count) * copies // count)

    def begin(self, steps: int, grant: Grant) -> None:
        self._steps = self.steps_left = steps
        self._grant, self._rate, self.asked = grant, min(grant.quota / max(steps, 1), 1), 0

    def offer(self, counted: np.ndarray, count: int) -> tuple[np.ndarray | None, float]:
        """Take a step of the `count` copies that are `counted`. Return the storable ones (None is all), and the rate.

        All is drawn before any query, so that no answer is paid for and then dropped.
        """
        rate = self._catching_up() if self._grant.is_firm else self._rate
        storable = None if count == self._copies else counted
        self.steps_left -= count
        if self._share < 1:
            storable = self._thinned() & counted
            rate = min(rate * count / (int(storable.sum()) or 1), 1)  # They spend the share of all.
        if self.label_probability < 1:
            drawn = self._generator.random(self._copies) < self.label_probability
            storable = drawn if storable is None else drawn & storable
        return storable, rate

    def _catching_up(self) -> float:
        return min(max(2 * (self._grant.quota - self.asked) / self.steps_left, 0), 1)

    def _thinned(self) -> np.ndarray:
        if self.recorded is not None:
            return self.recorded
        # A short opening round may store as many rows as a whole one.
        return self._generator.random(self._copies) < self._share * max(self._usual_steps / self._steps, 1)
