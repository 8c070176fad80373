"""The driver keeps an account of a budget of queries, which is what makes the budget hard."""

import logging
import math
from collections.abc import Callable

from adapmen_ray.budget.pace import share_due
from adapmen_ray.budget.spending import UNLIMITED, Grant
from adapmen_ray.settings.schema import Settings

logger = logging.getLogger(__name__)

_NOTABLE_LEFTOVER = 0.1
_OPENING_STEPS = 30
_ASKING_SHARE = 0.95  # Of the steps. The rest take up what is left over, and let the last answers be learnt.


class Budget:
    """A grant counts as spent, on disk too, from before it is sent until its actor says what it did not use.

    For an actor or a run that was killed, the journal says that. With no journal, the whole grant stays spent.
    A run with no budget has one that grants all, and counts nothing.
    """

    def __init__(
        self,
        settings: Settings,
        at_once: bool = False,
        copies: int = 1,
        stored: tuple[int, int | None] = (0, 0),
        store: Callable[[int, int | None], None] | None = None,
    ) -> None:
        """Open the account at what `store` was last given. With `at_once`, it is spent on the first steps."""
        self._settings, self._at_once, self._copies, self._store = settings, at_once, copies, store
        self.size = settings.most_queries or 0  # 0 stands for no limit.
        self._open_grants, self._open_allowances, self._likely_returned = 0, 0, 0.0
        self.spent, lost = stored
        self.lost = lost or 0  # Queries that were made, or may have been, and that no round counts.
        self._knows_lost = lost is not None

    def reconcile(self, stored_queries: int, spent_elsewhere: int = 0) -> None:
        """Work out what is spent while no grant is open and the journal is empty, from the queries in the rounds."""
        if not self.size:
            return
        # Where a record of the queries is missing, all that was granted may have been used.
        at_least = spent_elsewhere if self._knows_lost else max(self.spent, spent_elsewhere)
        self.lost, self._knows_lost = max(self.lost, at_least - stored_queries), True
        self.spent = stored_queries + self.lost

    @property
    def left(self) -> int:
        return max(self.size - self.spent, 0) if self.size else UNLIMITED.allowance

    @property
    def opening_steps(self) -> int | None:
        """Return the length of the first round, if it is one that the expert drives for a start."""
        if self._at_once or self._settings.ask == "later" or not self.size:
            return None
        return min(_OPENING_STEPS, math.ceil(self.size / 4), self._settings.round_steps)

    def is_firm(self, end_step: int) -> bool:
        """Say whether the requests up to this step must spend their whole quotas, as too few steps follow them."""
        if self._at_once or not self.size:
            return False
        steps = self._settings.steps
        return end_step >= _ASKING_SHARE * steps or steps - end_step < self.left + self._open_allowances

    def grant(
        self, first_step: int, steps: int, end_step: int, is_first_round: bool, promised: int = 0, extra: int = 0
    ) -> Grant:
        """Grant a request its part. What it leaves over can be spent only after `end_step`.

        `promised` queries were chosen but not paid for, and `extra` pays for some.
        """
        if not self.size:
            return UNLIMITED
        is_firm = self.is_firm(end_step)
        quota = float(steps) if self._at_once else self._paced_quota(first_step, steps, promised)
        if self._at_once:
            limit = steps + self._copies - 1
        elif is_first_round and (opening := self.opening_steps):
            # One step of many copies is far longer than the opening, and must not get more than its part.
            part = math.ceil(opening / max(self._settings.actors, 1)) if self._copies > 1 else opening
            quota = limit = min(steps, max(part, math.ceil(quota)))
        elif is_firm:
            # A firm request must use every query that it reserves, because concurrent requests cannot use them.
            quota = limit = math.ceil(quota)
        else:
            limit = math.ceil(2 * quota) + 3
        grant = Grant(quota, min(limit + extra, self.left), is_firm)
        self._open_grants += 1
        self._open_allowances += grant.allowance
        self._likely_returned += _slack_of(grant)
        self.spent += grant.allowance
        if grant.allowance:
            self.save()
        return grant

    def _paced_quota(self, first_step: int, steps: int, promised: int) -> float:
        unplanned = max(self.left + self._likely_returned - promised, 0)
        start, end = (step / (_ASKING_SHARE * self._settings.steps) for step in (first_step, first_step + steps))
        too_much_for_later = unplanned - max(self._settings.steps - first_step - steps, 0)
        return min(max(unplanned * share_due(start, end), too_much_for_later), steps)

    def settle(self, grant: Grant, used: int | None) -> None:
        """Take back what a grant did not use. `used` is None if nobody can say, and all of it then stays spent."""
        if not self.size:
            return
        self._open_grants -= 1
        self._open_allowances -= grant.allowance
        # Rounding must not carry over, or a synchronous run would depend on the order of its replies.
        self._likely_returned = self._likely_returned - _slack_of(grant) if self._open_grants else 0.0
        if used is not None:
            self.spent -= grant.allowance - used

    def tell_of_leftovers(self) -> None:
        """Tell the user if the steps have ended with much of the budget unspent."""
        if self.size and self.left > _NOTABLE_LEFTOVER * self.size:
            logger.info(
                "Training used %s of its budget of %s queries, since it found no more steps to ask about. Raise steps "
                "to use the rest.",
                *(f"{count:,}" for count in (self.spent, self.size)),
            )

    def save(self) -> None:
        if self._store and self.size:
            self._store(self.spent, self.lost if self._knows_lost else None)


def _slack_of(grant: Grant) -> float:
    return max(grant.allowance - grant.quota, 0)
