"""When answers come later, the schedule goes on after the last step until the last answer is learnt."""

import math
from dataclasses import replace
from typing import Any

from adapmen_ray.budget.spending import Grant
from adapmen_ray.fleet.actors import Future
from adapmen_ray.fleet.schedule import Schedule
from adapmen_ray.fleet.worker_group import RolloutActor
from adapmen_ray.fleet.workers.rollout import SampleResult
from adapmen_ray.rollout.later import BacklogStatus


class LaterSchedule(Schedule):
    """An actor with a backlog and no steps to take is sent requests for none."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._reports: dict[RolloutActor, BacklogStatus] = {}
        self._unpaid = self._extra_steps = 0
        self._is_making_up = False

    def make_up_for_lost_states(self) -> None:
        """Add the steps that the rest of the budget needs, since the backlogs of a run that was cut off are gone."""
        if self._budget.size and self._budget.left:
            steps, budget = self._settings.steps, self._budget.size
            needed = min(math.ceil(self._budget.left * steps / budget), steps)
            self._extra_steps = max(self._learned + needed - steps, 0)
            self._last_step, self._is_making_up = steps + self._extra_steps, True

    def _has_work(self, actor: RolloutActor) -> bool:
        report, can_pay = self._reports.get(actor), self._budget.left > 0
        return report is not None and (report.is_busy or (report.unpaid > 0 and can_pay))

    @property
    def awaits_answers(self) -> bool:
        if self._sampling or self._collected or self._learning:
            return True
        return self._learned < self._last_step < math.inf or any(map(self._has_work, self._reports))

    def _lose(self, future: Future[SampleResult]) -> None:
        super()._lose(future)
        self._drop_report(future.actor)

    def _drop_report(self, actor: RolloutActor) -> None:
        if report := self._reports.pop(actor, None):
            self._unpaid -= report.unpaid

    def _accept(self, actor: RolloutActor, result: SampleResult) -> None:
        self._drop_report(actor)
        self._reports[actor], self._unpaid = result.status, self._unpaid + result.status.unpaid
        if not result.is_empty:
            super()._accept(actor, result)

    def _hand_out_steps(self) -> None:
        super()._hand_out_steps()
        if self._issued_steps() >= self._last_step and not self._is_mid_synchronous_round:
            for actor in list(filter(self._has_work, self._idle)):
                self._request(actor, 0)

    def _budget_step(self) -> int:
        return self._issued_steps() - self._extra_steps

    def _grant(self, actor: RolloutActor, steps: int) -> Grant:
        extra = self._reports[actor].credit_wanted if actor in self._reports else 0
        # A resumed run has just enough steps, so no request may leave its quota to the later ones.
        grant = self._budget.grant(self._budget_step(), steps, self._budget_end(steps), False, self._unpaid, extra)
        return replace(grant, is_firm=grant.is_firm or self._is_making_up)

    def _fewest_steps_to_learn(self) -> float:
        return 0 if self._issued_steps() >= self._last_step else super()._fewest_steps_to_learn()
