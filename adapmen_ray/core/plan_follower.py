"""A plan goes on answering for its environment copy, with no new query, for as long as it can be trusted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adapmen_ray.core.derived_labels import Path, Tube, reliable_steps
from adapmen_ray.core.expert import Answer
from adapmen_ray.core.messages import RETRACTIONS, Rows, Step, Sums, join_rows
from adapmen_ray.settings.schema import Settings
from adapmen_ray.spaces.layout import Inputs
from adapmen_ray.spaces.masks import nearest_allowed
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.transfers import to_host

_LONGEST_BLIND_RUN = 16  # Steps, for a plan that cannot be compared with what really happens.


@dataclass
class _Progress:
    """This is how far one copy is along its plan."""

    path: Path
    start: int  # The episode's step on which the plan was made.
    last_step: int  # The plan's own step after which it only stands in for a failed query.

    def may_drive(self, elapsed: int) -> bool:
        return elapsed - self.start <= self.last_step


class PlanFollower:
    """This keeps each copy's newest plan. It does no work until the expert has returned one."""

    def __init__(
        self, architecture: Architecture, settings: Settings, generator: np.random.Generator, makes_labels: bool
    ) -> None:
        self._architecture, self._settings = architecture, settings
        self._generator, self._makes_labels = generator, makes_labels
        self._held: dict[int, _Progress] = {}
        self._offered: dict[int, np.ndarray] = {}  # Each plan's action for the present step.
        self.has_seen_plans = self.has_seen_predictions = self._has_used_gains = False

    @cached_property
    def _tube(self) -> Tube:
        return Tube(self._architecture, self._settings, self._generator, self._makes_labels)

    @property
    def is_following(self) -> bool:
        return bool(self._held)

    @property
    def queries_for_a_crash(self) -> int | None:
        """Return the most steps before one crash that are worth a query, or None if plans set no limit.

        One plan's predictions cover them all. Actions alone are worth more where they can still drive.
        """
        return int(self.has_seen_predictions and self._makes_labels) if self.has_seen_plans else None

    def take_sums(self) -> Sums:
        """Tell the learner once if labels were derived from gains that later answers have contradicted."""
        if not (self._has_used_gains and self._tube.gains_check.are_contradicted):
            return {}
        self._has_used_gains, self._held = False, {}
        return {RETRACTIONS: 1}

    def _states_of(self, step: Step) -> np.ndarray:
        return self._tube.flatten(self._architecture.label_layout.encode(to_host(step.observations)))

    def recall(self, step: Step) -> Answer | None:
        """Return what the plans say about this step, or None if none of them may answer."""
        self._offered = {}
        if not self._held:
            return None
        states = self._states_of(step) if self.has_seen_predictions else None
        actions, given = step.student_actions.copy(), np.zeros(len(step.elapsed), bool)
        for copy, held in list(self._held.items()):
            if (action := self._action_of(held, step, copy, states)) is None:
                del self._held[copy]
                continue
            self._offered[copy] = action
            if held.may_drive(step.elapsed[copy]):
                actions[copy], given[copy] = action, True
        return Answer(actions, given) if given.any() else None

    def _action_of(self, held: _Progress, step: Step, copy: int, states: np.ndarray | None) -> np.ndarray | None:
        ahead = int(step.elapsed[copy]) - held.start
        if not 0 < ahead < len(held.path.plan.actions):  # It has run out, or its episode has ended.
            return None
        action = self._tube.action_at(held.path, ahead, states if states is None else states[copy])
        if action is None or step.masks is None:
            return action
        allowed = nearest_allowed(action[None], step.masks[[copy]], self._architecture.head)[0]
        return action if np.array_equal(allowed, action) else None

    def insist(
        self, step: Step, answer: Answer, failed: np.ndarray, takeovers: np.ndarray
    ) -> tuple[Answer, np.ndarray]:
        """Return the answer and the takeovers, with control given to the plans that must have it.

        A plan with no observations holds only while its own actions run. Any plan stands in for a failed query.
        """
        actions, takeovers = answer.actions.copy(), takeovers.copy()
        for copy, action in self._offered.items():
            held = self._held[copy]
            if failed[copy]:
                actions[copy], takeovers[copy] = action, True
            elif held.path.states is None and answer.given[copy] and held.may_drive(step.elapsed[copy]):
                takeovers[copy] |= not np.array_equal(actions[copy], step.student_actions[copy])
        return answer._replace(actions=actions), takeovers

    def advance(self, step: Step, plans: np.ndarray | None, executed: np.ndarray) -> Rows:
        """Take the step's new plans and the actions that will run. Return the labels derived from those plans."""
        derived: Rows = {}
        if plans is not None:
            paths, derived = self._take(plans, self._states_of(step))
            for copy, path in paths.items():
                self._held[copy] = _Progress(path, int(step.elapsed[copy]), self._steps_to_drive(path) - 1)
                self._offered[copy] = path.plan.actions[0]
        for copy, action in self._offered.items():
            held = self._held[copy]
            needs_its_own_action = held.path.states is None or not held.may_drive(step.elapsed[copy])
            if needs_its_own_action and not np.array_equal(action, executed[copy]):
                del self._held[copy]
        return derived

    def derive(self, plans: np.ndarray | None, labels: Inputs) -> Rows:
        """Return the labels derived from plans about past steps, whose observations `labels` has."""
        if plans is None:
            return {}
        return self._take(plans, self._tube.flatten({name: labels[name] for name in self._columns}))[1]

    @property
    def _columns(self) -> list[str]:
        return list(self._architecture.label_layout.columns)

    def _take(self, plans: np.ndarray, states: np.ndarray) -> tuple[dict[int, Path], Rows]:
        paths = {row: self._tube.path_of(plan, states[row]) for row, plan in enumerate(plans) if plan is not None}
        self.has_seen_plans |= bool(paths)
        self.has_seen_predictions |= any(path.states is not None for path in paths.values())
        self._has_used_gains |= any(path.plan.gains is not None for path in paths.values())
        return paths, join_rows([self._tube.labels_along(path) for path in paths.values()])

    def _steps_to_drive(self, path: Path) -> int:
        if self._settings.plan_steps:
            return self._settings.plan_steps
        steps = reliable_steps(path.plan)
        return min(steps, _LONGEST_BLIND_RUN) if path.states is None else steps
