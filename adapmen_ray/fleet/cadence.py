"""Answers that come later, or from a person, do not keep step with the rounds. A cadence tells the schedule so."""

from dataclasses import replace
from typing import Any

from adapmen_ray.budget.ledger import Budget
from adapmen_ray.budget.spending import Grant
from adapmen_ray.fleet.worker_group import RolloutActor
from adapmen_ray.rollout.later import BacklogStatus


class Cadence:
    """By default every answer comes with its step, and the actors have nothing to report."""

    is_live = False  # Each batch is learnt at once, the actors' speeds mean nothing, and they may hold labels back.
    has_ended = False  # The expert has ended the run, whatever is left of its steps.

    def __init__(self, budget: Budget) -> None:
        self._budget, self._statuses = budget, dict[RolloutActor, Any]()

    def note(self, actor: RolloutActor, status: Any) -> None:
        """Take what an actor's sampler has said after a request. None stands for an actor that is lost."""
        self._statuses[actor] = status

    def awaits_answers(self, is_busy: bool, has_steps_left: bool) -> bool:
        """Say whether the run must go on for answers. `is_busy` says that a request or a round is under way."""
        return False

    def may_run_ahead(self, actor: RolloutActor) -> bool:
        """Say whether the actor may pass `max_lag`."""
        return False

    def has_backlog(self, actor: RolloutActor) -> bool:
        """Say whether the actor needs requests even after the last step."""
        return False

    def grant(self, actor: RolloutActor, first_step: int, steps: int, end_step: int, is_first_round: bool) -> Grant:
        return self._budget.grant(first_step, steps, end_step, is_first_round)

    def steps_to_make_up(self, steps: int) -> int:
        """Return how many of a run's `steps` must still be taken after it was cut off, to replace what it lost."""
        return 0


class Backlogs(Cadence):
    """Under `ask=later`, the run goes on after the last step until the last answer is learnt."""

    _unpaid, _is_making_up = 0, False

    def _status_of(self, actor: RolloutActor) -> BacklogStatus:
        return self._statuses.get(actor) or BacklogStatus(0, 0, False)

    def note(self, actor: RolloutActor, status: BacklogStatus | None) -> None:
        self._unpaid += (status.unpaid if status else 0) - self._status_of(actor).unpaid
        self._statuses[actor] = status

    def awaits_answers(self, is_busy: bool, has_steps_left: bool) -> bool:
        return is_busy or has_steps_left or any(map(self.has_backlog, self._statuses))

    def has_backlog(self, actor: RolloutActor) -> bool:
        status = self._status_of(actor)
        return status.is_busy or (status.unpaid > 0 and self._budget.left > 0)

    def grant(self, actor: RolloutActor, first_step: int, steps: int, end_step: int, is_first_round: bool) -> Grant:
        credit = self._status_of(actor).credit_wanted
        grant = self._budget.grant(first_step, steps, end_step, False, self._unpaid, credit)
        # A resumed run has just enough steps, so no request may leave its quota to the later ones.
        return replace(grant, is_firm=grant.is_firm or self._is_making_up)

    def steps_to_make_up(self, steps: int) -> int:
        """Return the steps that the rest of the budget needs, since the backlogs are gone."""
        self._is_making_up = bool(self._budget.size and self._budget.left)
        return min(-(-self._budget.left * steps // self._budget.size), steps) if self._is_making_up else 0
