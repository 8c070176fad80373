"""An expert that computes more than one step at a time can return all of it as a plan."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Plan:
    """An expert may return a Plan in place of an action. docs/slow-experts.md says how training uses it.

    `actions[0]` is the action for now. `observations[k]` is the observation that the plan expects before `actions[k]`,
    and `gains[k]` is the derivative of the action by the observation there, with a row for each number of the action.
    """

    actions: Any
    observations: Any = None
    gains: Any = None


@dataclass(frozen=True, eq=False)
class CheckedPlan:
    """This is a plan whose parts are finite arrays of one length, in the forms that the loop uses."""

    actions: np.ndarray
    observations: Any = None  # As a batch.
    gains: np.ndarray | None = None  # By step, number of the action, and number of the flattened observation.


def no_plans(count: int) -> np.ndarray:
    """Return a column of plans in which no row has one yet."""
    return np.full(count, None)
