"""The `slung-load-mpc` expert takes the first action of a plan that IPOPT finds afresh on every query."""

from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.plugins.planner.env import ROOM, STATE_SIZE, advance

HORIZON = 120
_STATE_COSTS = np.array([4.0, 4.0, 1.0, 2.0, 0.5, 0.5, 0.2, 0.2])
_ACTION_COST, _WALL_COST, _WALL_MARGIN = 4.0, 200.0, 0.5


class SlungLoadPlanner:
    """This MPC keeps no plan between steps, so it needs only the observation and can be asked about any state."""

    observation_space = spaces.Box(-np.inf, np.inf, (STATE_SIZE,), np.float32)
    action_space = spaces.Box(-1, 1, (2,), np.float32)

    def __init__(self) -> None:
        try:
            import casadi
        except ImportError:
            raise AdapMenError(
                "This expert needs CasADi. Install it with: pip install 'adapmen-ray[planner]'"
            ) from None
        start = casadi.SX.sym("start", STATE_SIZE)
        actions, states = casadi.SX.sym("actions", 2, HORIZON), casadi.SX.sym("states", STATE_SIZE, HORIZON)
        cost, defects, before = _ACTION_COST * casadi.sumsqr(actions), [], start
        for step in range(HORIZON):
            state = states[:, step]
            defects.append(state - casadi.vertcat(*advance(before, actions[:, step], casadi)))
            too_near = casadi.fmax(casadi.fabs(state[:2]) - (ROOM - _WALL_MARGIN), 0)
            cost, before = cost + casadi.dot(_STATE_COSTS, state**2) + _WALL_COST * casadi.sum1(too_near**3), state
        problem = {"x": casadi.veccat(actions, states), "p": start, "f": cost, "g": casadi.vertcat(*defects)}
        quiet: Any = {
            "print_time": False,
            "show_eval_warnings": False,
            "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 100},
        }
        self._solve = casadi.nlpsol("plan", "ipopt", problem, quiet)
        self._bounds = np.concatenate([np.ones(2 * HORIZON), np.full(STATE_SIZE * HORIZON, np.inf)])

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        straight_home = np.linspace(observation, np.zeros(STATE_SIZE), HORIZON)
        guess = np.concatenate([np.zeros(2 * HORIZON), straight_home.ravel()])
        plan = self._solve(x0=guess, p=observation.astype(float), lbx=-self._bounds, ubx=self._bounds, lbg=0, ubg=0)
        return np.asarray(plan["x"])[:2, 0]
