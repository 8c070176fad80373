"""The `slung-load-mpc` expert solves a nonlinear program with IPOPT afresh on every query."""

from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.core.plan import Plan
from adapmen_ray.errors import AdapMenError
from adapmen_ray.plugins.planner.env import ROOM, STATE_SIZE, advance

HORIZON = 120
_STATE_COSTS = np.array([4.0, 4.0, 1.0, 2.0, 0.5, 0.5, 0.2, 0.2])
_ACTION_COST, _WALL_COST, _WALL_MARGIN = 4.0, 200.0, 0.5


def _state_cost(state: Any, casadi: Any) -> Any:
    too_near = casadi.fmax(casadi.fabs(state[:2]) - (ROOM - _WALL_MARGIN), 0)
    return casadi.dot(_STATE_COSTS, state**2) + _WALL_COST * casadi.sum1(too_near**3)


class SlungLoadPlanner:
    """This MPC keeps no plan between steps, so it needs only the observation and can be asked about any state."""

    observation_space = spaces.Box(-np.inf, np.inf, (STATE_SIZE,), np.float32)
    action_space = spaces.Box(-1, 1, (2,), np.float32)

    def __init__(self, mass_factor: float = 1) -> None:
        """Build the solver. `mass_factor` makes its model of the masses wrong by that factor."""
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
            defects.append(state - casadi.vertcat(*advance(before, actions[:, step], casadi, mass_factor)))
            cost, before = cost + _state_cost(state, casadi), state
        problem = {"x": casadi.veccat(actions, states), "p": start, "f": cost, "g": casadi.vertcat(*defects)}
        quiet: Any = {
            "print_time": False,
            "show_eval_warnings": False,
            "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 100},
        }
        self._solve = casadi.nlpsol("plan", "ipopt", problem, quiet)
        state, action = casadi.SX.sym("state", STATE_SIZE), casadi.SX.sym("action", 2)
        following = casadi.vertcat(*advance(state, action, casadi, mass_factor))
        slopes = [casadi.jacobian(following, each) for each in (state, action)]
        curvature = casadi.hessian(_state_cost(state, casadi), state)[0] / 2
        self._linearise = casadi.Function("linearise", [state, action], [*slopes, curvature]).map(HORIZON)
        self._bounds = np.concatenate([np.ones(2 * HORIZON), np.full(STATE_SIZE * HORIZON, np.inf)])

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        """Return the action for now alone."""
        return self._optimise(observation)[0][0]

    def _optimise(self, observation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best actions, and the state before each."""
        straight_home = np.linspace(observation, np.zeros(STATE_SIZE), HORIZON)
        guess = np.concatenate([np.zeros(2 * HORIZON), straight_home.ravel()])
        plan = self._solve(x0=guess, p=observation.astype(float), lbx=-self._bounds, ubx=self._bounds, lbg=0, ubg=0)
        actions, states = np.split(np.asarray(plan["x"]).ravel(), [2 * HORIZON])
        return actions.reshape(HORIZON, 2), np.vstack([observation, states.reshape(HORIZON, STATE_SIZE)[:-1]])


class SlungLoadPlans(SlungLoadPlanner):
    """This is the same MPC, which returns all that it has worked out."""

    def __call__(self, observation: np.ndarray) -> Any:
        actions, states = self._optimise(observation)
        return Plan(actions, states, self._gains(states, actions))

    def _gains(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return d action / d state at each step, from one backward Riccati pass along the plan."""
        matrices = (np.split(np.asarray(each), HORIZON, 1) for each in self._linearise(states.T, actions.T))
        value, gains = np.diag(_STATE_COSTS), []
        for by_state, by_action, state_cost in reversed(list(zip(*matrices, strict=True))):
            curvature = _ACTION_COST * np.eye(2) + by_action.T @ value @ by_action
            gains.append(-np.linalg.solve(curvature, by_action.T @ value @ by_state))
            value = state_cost + by_state.T @ value @ (by_state + by_action @ gains[-1])
        return np.array(gains[::-1])
