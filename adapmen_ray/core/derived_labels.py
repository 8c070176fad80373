"""A plan's predicted observations are labels, and so are points around them if it has gains. None of them happened."""

import math
from dataclasses import dataclass, replace

import numpy as np
from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.core.gains_check import GainsCheck
from adapmen_ray.core.messages import Rows, join_rows, rows_of
from adapmen_ray.core.plan import CheckedPlan
from adapmen_ray.settings.schema import Settings
from adapmen_ray.spaces.layout import Inputs
from adapmen_ray.spaces.text import as_numbers
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.normalizer import Normalizer

_RELIABLE_SHARE = 0.5
# Distances are in standard deviations of the observations.
_POINTS_PER_STEP = 8
_WIDEST_OFFSET = 1.0
_NEAR, _NEAR_WITH_GAINS = 0.1, 0.5
_ONE_NUMBER = 3  # A single number may be this many times further off than the mean.
_WRONG_START = 1.0


def reliable_steps(plan: CheckedPlan) -> int:
    """Return how many of a plan's steps are used. Near its horizon, a planner acts as if the world ended there."""
    return math.ceil(len(plan.actions) * _RELIABLE_SHARE)


@dataclass(frozen=True, eq=False)
class Path:
    """A path is a plan whose observations are flat rows of numbers, like those that `Tube.flatten` gives."""

    plan: CheckedPlan
    states: np.ndarray | None


class Tube:
    """The tube is the region around a plan in which its actions hold. Its width follows from the observations seen."""

    def __init__(
        self, architecture: Architecture, settings: Settings, generator: np.random.Generator, makes_labels: bool
    ) -> None:
        self._layout, self._head, self._generator = architecture.label_layout, architecture.head, generator
        bounds = spaces.flatten_space(as_numbers(self._layout.space))
        assert isinstance(bounds, spaces.Box)
        self._low, self._high = bounds.low, bounds.high
        self._spread = Normalizer(bounds.high.astype(np.float64) - bounds.low)
        self.gains_check = GainsCheck(self._head)
        self._deviations = np.ones(len(bounds.low))
        self._is_continuous = np.concatenate(
            [
                np.full(math.prod(leaf.shape), leaf.is_box and np.dtype(leaf.space.dtype).kind == "f")
                for leaf in self._layout.leaves.values()
            ]
        )
        # Derived rows share the learner's buffer, and must not push the real labels out of it.
        room = settings.learner.buffer_size - min(settings.steps, settings.learner.buffer_size // 2)
        self._most_rows = room // (settings.most_queries or settings.steps) if makes_labels else 0

    def flatten(self, columns: Inputs) -> np.ndarray:
        return np.concatenate([each.reshape(len(each), -1) for each in columns.values()], 1, dtype=np.float32)

    def observe(self, states: np.ndarray) -> None:
        self._spread.add(states)
        self._deviations = self._spread.mean_and_scale()[1]

    def path_of(self, plan: CheckedPlan, state: np.ndarray) -> Path:
        """Take in a new plan, which answers the query about `state`."""
        if plan.observations is None:
            return Path(plan, None)
        states = self.flatten(self._layout.encode(plan.observations))
        self.observe(states[: reliable_steps(plan)])
        if self._distance(state - states[0]) > _WRONG_START:
            _warn_of_a_wrong_start()
            return Path(CheckedPlan(plan.actions), None)
        if plan.gains is not None and not self.gains_check.are_contradicted:
            steps = {"state": states, "action": plan.actions, "gains": plan.gains}
            self.gains_check.add(rows_of(steps, slice(reliable_steps(plan))), self._deviations)
        return Path(replace(plan, gains=None) if self.gains_check.are_contradicted else plan, states)

    def _distance(self, offset: np.ndarray) -> float:
        scaled = np.abs(offset) / self._deviations
        return max(math.sqrt(np.square(scaled).mean()), scaled.max() / _ONE_NUMBER)

    def action_at(self, path: Path, step: int, state: np.ndarray | None) -> np.ndarray | None:
        """Return the plan's action for a real state, or None if that state has left the tube."""
        action, gains = path.plan.actions[step], path.plan.gains
        if path.states is None or state is None:
            return action
        offset = state - path.states[step]
        if self._distance(offset) > (_NEAR if gains is None else _NEAR_WITH_GAINS):
            return None
        return action if gains is None else self._head.from_policy(action.ravel() + gains[step] @ offset)[0]

    def labels_along(self, path: Path) -> Rows:
        """Return the derived labels of a plan, which may be none."""
        if path.states is None or not self._most_rows:
            return {}
        length, gains = reliable_steps(path.plan), path.plan.gains
        steps = np.arange(1, length)  # The first step is a real label.
        parts = [{"ahead": steps, "state": path.states[steps], "action": path.plan.actions[steps]}]
        if gains is not None and not self._layout.images:
            parts.append(self._around(path, gains, np.arange(length).repeat(_POINTS_PER_STEP)))
        rows = join_rows(parts)
        if len(rows["ahead"]) > self._most_rows:
            rows = rows_of(rows, self._generator.choice(len(rows["ahead"]), self._most_rows, replace=False))
        return self._as_columns(rows.pop("state")) | rows if len(rows["ahead"]) else {}

    def _around(self, path: Path, gains: np.ndarray, steps: np.ndarray) -> Rows:
        assert path.states is not None
        centres, draw = path.states[steps], self._generator
        widths = draw.uniform(0, _WIDEST_OFFSET, (len(steps), 1)) * self._deviations * self._is_continuous
        moved = np.where(
            widths, (centres + widths * draw.normal(size=widths.shape)).clip(self._low, self._high), centres
        )
        changes = np.einsum("nij,nj->ni", gains[steps], moved - centres)
        actions = self._head.from_policy(path.plan.actions[steps].reshape(changes.shape) + changes)
        return {"ahead": steps, "state": moved.astype(np.float32), "action": actions}

    def _as_columns(self, states: np.ndarray) -> Inputs:
        columns = self._layout.columns
        parts = np.split(states, np.cumsum([math.prod(each.shape) for each in columns.values()])[:-1], 1)
        return {
            name: part.reshape(-1, *column.shape).astype(column.dtype)
            for (name, column), part in zip(columns.items(), parts, strict=True)
        }


def _warn_of_a_wrong_start() -> None:
    findings.warn(
        "plan-starts-elsewhere",
        "A plan's first observation is far from the one that the expert was asked about, so only its actions are used. "
        "Give Plan.observations in the environment's own units and order, starting with the present one.",
    )
