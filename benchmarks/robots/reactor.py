"""pcgym's stirred reactor follows set points within limits on its temperature, with pcgym's MPC as the expert."""

import warnings

import casadi
import gymnasium
import numpy as np
from gymnasium.spaces import Box

from adapmen_ray import Plan

warnings.filterwarnings("ignore", module="casadi|gymnasium|do_mpc")
from pcgym import make_env  # noqa: E402
from pcgym.oracle import oracle  # noqa: E402

STEP_MINUTES, EPISODE_STEPS, HORIZON = 0.15, 60, 16
COOLANT, LIMITS, MARGIN = (295.0, 302.0), np.array([321.0, 327.0]), 0.2  # In kelvin. The MPC keeps to the margin.


def _description(set_points, start, limits):
    return {
        "model": "cstr",
        "integration_method": "casadi",
        "N": EPISODE_STEPS + 1,
        "tsim": (EPISODE_STEPS + 1) * STEP_MINUTES,
        "SP": {"Ca": set_points},
        "x0": np.array(start),
        "a_space": {"low": np.array(COOLANT[:1]), "high": np.array(COOLANT[1:])},
        "o_space": {"low": np.array([0.7, 300, 0.8]), "high": np.array([1, 350, 0.9])},
        "constraints": {"T": list(limits)},
        "cons_type": {"T": [">=", "<="]},
    } | dict.fromkeys(("normalise_a", "normalise_o", "done_on_cons_vio", "r_penalty"), False)


class Reactor(gymnasium.Env):
    """An observation has the concentration, the temperature and the set point, which changes in mid-episode."""

    observation_space = Box(-np.inf, np.inf, (3,))
    action_space = Box(*COOLANT, (1,))
    _integrator = None

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        draw, self._steps = self.np_random.uniform, 0
        self._set_points = draw(0.85, 0.9, 2).repeat([EPISODE_STEPS // 2, EPISODE_STEPS // 2 + 2])
        start = draw(0.85, 0.89), draw(322, 326), self._set_points[0]
        self._plant = make_env(_description(self._set_points, start, LIMITS) | {"r_scale": {"Ca": 1e3}})
        observation, _ = self._plant.reset()
        self._plant.int_eng.casadi_step = self._integrate
        return observation.astype(np.float32), {}

    def _integrate(self, state, coolant):
        """Do as pcgym does, but without building the integrator anew for each step."""
        if self._integrator is None:
            x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u")
            equations = {"x": x, "p": u, "ode": casadi.vertcat(*self._plant.model(x, u))}
            self._integrator = casadi.integrator(
                "step", "rk", equations, 0, STEP_MINUTES, {"number_of_finite_elements": 10}
            )
        return self._integrator(x0=state[:2], p=coolant)

    def step(self, action):
        (concentration, temperature, _), reward, *_ = self._plant.step(np.asarray(action, float).clip(*COOLANT))
        self._steps += 1
        observation = np.array([concentration, temperature, self._set_points[self._steps]], np.float32)
        cost = float(not LIMITS[0] <= temperature <= LIMITS[1])
        return observation, float(reward), False, self._steps == EPISODE_STEPS, {"cost": cost}


class FirstAction:
    """This solves from a cold start, so that an answer depends on the observation alone."""

    def __init__(self):
        self._task = _description([0.86] * 500, (0.87, 324, 0.86), LIMITS + np.array([MARGIN, -MARGIN])) | {
            "r_scale": {}
        }
        weights = {"N": HORIZON, "Q": 1e4 * np.eye(2), "R": np.zeros((1, 1))}
        self._mpc, _ = oracle(make_env, self._task, weights).setup_mpc()
        parameters_at = self._mpc.p_fun
        self._mpc.p_fun = lambda _: parameters_at(0.0)  # It is given the time as an array, which NumPy 2.4 refuses.

    def __call__(self, observation):
        *state, set_point = map(float, observation)
        self._task["SP"]["Ca"] = [set_point]
        self._mpc.reset_history()
        self._mpc.x0, self._mpc.u0 = np.array(state), np.array([299.0])
        self._mpc.set_initial_guess()
        return self._mpc.make_step(np.array(state)).ravel().clip(*COOLANT)


class WholePlan(FirstAction):
    def __call__(self, observation):
        super().__call__(observation)
        solution, steps = self._mpc.opt_x_num_unscaled, range(HORIZON)
        coolant = np.array([solution["_u", step, 0].full()[0] for step in steps])
        states = [np.append(solution["_x", step, 0, -1].full(), observation[2]) for step in steps]
        return Plan(coolant.clip(*COOLANT), np.array(states))
