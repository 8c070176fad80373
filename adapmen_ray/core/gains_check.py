"""Gains say how the action changes near a plan. The planner's own actions in nearby states show whether that holds."""

import numpy as np

from adapmen_ray import findings
from adapmen_ray.core.messages import Rows, join_rows, select_rows
from adapmen_ray.spaces.heads.base import ActionHead

_REMEMBERED_STEPS = 1000
_NEAR = 1.0  # In standard deviations of the observations. Derived labels reach this far.
_FEWEST_PAIRS = 10
# The median miss with gains, as a multiple of the miss without: within a plan, and between plans. The wrong sign gives
# 2. A plan's own steps get more room, since its actions may also change with time.
_TOLERATED_MISSES = (1.5, 0.9)
_SMALLEST_MISS = 1e-3  # As a share of the plan's largest action. Below it, a miss may only be the solver's error.


class GainsCheck:
    """This predicts each planned action from the step before it, and from the nearest step of an earlier plan."""

    def __init__(self, head: ActionHead) -> None:
        self._head, self._earlier = head, Rows()
        self._ratios = [np.zeros((0, head.size))] * 2  # Of the misses with gains and without, for both kinds of pair.
        self.are_contradicted = False

    def add(self, steps: Rows, deviations: np.ndarray) -> None:
        """Take the `state`, the `action` and the `gains` of each reliable step of a new plan."""
        self._compare(0, select_rows(steps, slice(-1)), select_rows(steps, slice(1, None)), deviations)
        if self._earlier:
            new, old = (each["state"] / deviations for each in (steps, self._earlier))
            nearest = (np.square(old).sum(1) - 2 * new @ old.T).argmin(1)
            self._compare(1, select_rows(self._earlier, nearest), steps, deviations)
        self._earlier = select_rows(join_rows([self._earlier, steps]), slice(-_REMEMBERED_STEPS, None))
        if any(map(_is_too_large, self._ratios, _TOLERATED_MISSES)):
            self.are_contradicted = True
            findings.warn(
                "plan-gains",
                "The gains of the plans contradict the planner's own answers in nearby states, so they are not used. "
                "They must be the derivative of the action by the observation. For u = -Kx, as an LQR routine gives "
                "it, that is -K. Check their sign, their scale and the order of their rows and columns.",
            )

    def _compare(self, kind: int, known: Rows, later: Rows, deviations: np.ndarray) -> None:
        offsets = later["state"] - known["state"]
        near = np.square(offsets / deviations).mean(1) <= _NEAR**2
        before, after = (each["action"].reshape(offsets.shape[0], self._head.size) for each in (known, later))
        predicted = self._head.from_policy(before + np.einsum("nij,nj->ni", known["gains"], offsets))
        with_gains, without = np.abs(np.stack((predicted.reshape(after.shape), before)) - after)
        is_telling = np.maximum(with_gains, without) > _SMALLEST_MISS * np.abs(after).max(0, initial=0)
        ratios = np.where(is_telling, with_gains / (without + 1e-30), np.nan)[near]
        self._ratios[kind] = np.concatenate((self._ratios[kind], ratios))[-_REMEMBERED_STEPS:]


def _is_too_large(ratios: np.ndarray, limit: float) -> bool:
    """Say whether the gains fail any one number of the action."""
    known = (column[~np.isnan(column)] for column in ratios.T)
    return any(len(column) >= _FEWEST_PAIRS and np.median(column) > limit for column in known)
