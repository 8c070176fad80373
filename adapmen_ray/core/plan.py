"""An expert that computes more than one step at a time can return all of it as a plan."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Plan:
    """An expert may return a Plan in place of an action. docs/plans.md says how training uses it.

    `actions[0]` is the action for now. `observations[k]` is the observation that the plan expects before `actions[k]`,
    and `gains[k]` is the derivative of the action by the observation there, with a row for each number of the action.
    """

    actions: Any
    observations: Any = None
    gains: Any = None
