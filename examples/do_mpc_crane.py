"""Learn from a do-mpc controller that returns its whole plan. It needs `pip install do-mpc`.

Run this in the folder of the examples:

adapmen train env=do_mpc_crane.py:Crane expert=do_mpc_crane.py:Controller query_budget=5
"""

import warnings

import casadi
import gymnasium
import numpy as np

from adapmen_ray import Plan

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It lists its optional features when it is imported.
    import do_mpc

STEP_SECONDS, HORIZON, EPISODE_STEPS = 0.1, 40, 80
STATE_COSTS, ACTION_COST = np.array([2.0, 2.0, 6.0, 0.4, 0.4, 0.4]), 0.5
START = np.array([2.5, 0.6, 0.6, 1.0, 0.3, 1.0])  # Each part of a first state is uniform within ± this.


def rates(state, action):
    """The state is the trolley's place, the extra length and the angle of its rope, and the rates of all three."""
    length, angle, push = 1.5 + state[1], state[2], 2 * action[0]
    swing = -(9.81 * casadi.sin(angle) + push * casadi.cos(angle) + 2 * state[4] * state[5]) / length
    return casadi.vertcat(state[3:], push - 0.1 * state[3], action[1] - state[4] - 0.5 * state[1], swing)


def make_model():
    model = do_mpc.model.Model("continuous")
    state, action = model.set_variable("_x", "state", (6, 1)), model.set_variable("_u", "action", (2, 1))
    model.set_rhs("state", rates(state, action))
    model.setup()
    return model


class Crane(gymnasium.Env):
    """Bring the load to rest at the origin. A step pays up to 1."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (6,), np.float32)
    action_space = gymnasium.spaces.Box(-1, 1, (2,), np.float32)

    def __init__(self):
        self.plant = do_mpc.simulator.Simulator(make_model())
        self.plant.set_param(t_step=STEP_SECONDS, abstol=1e-6, reltol=1e-6)
        self.plant.setup()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.plant.reset_history()
        self.plant.x0 = state = self.np_random.uniform(-START, START)
        self.steps = 0
        return np.float32(state), {}

    def step(self, action):
        state = self.plant.make_step(np.float64(action)[:, None]).ravel()
        self.steps += 1
        has_crashed = abs(state[0]) > 5 or abs(state[1]) > 1.2 or abs(state[2]) > 1.5
        reward = np.exp(-np.linalg.norm(state[:3] * [1, 1, 3]))
        return np.float32(state), reward, bool(has_crashed), self.steps == EPISODE_STEPS, {}


class Controller:
    """The solver starts from its last solution, which `reset` forgets."""

    restartable = True  # That is only a warm start, so the run may drop it in mid-episode.

    def __init__(self):
        model = make_model()
        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=HORIZON, t_step=STEP_SECONDS)
        mpc.settings.supress_ipopt_output()
        state_cost = casadi.dot(STATE_COSTS, model.x["state"] ** 2)
        mpc.set_objective(lterm=state_cost + ACTION_COST * casadi.sumsqr(model.u["action"]), mterm=state_cost)
        mpc.set_rterm(action=0)
        mpc.bounds["lower", "_u", "action"], mpc.bounds["upper", "_u", "action"] = -1, 1
        mpc.setup()
        state, action = casadi.SX.sym("state", 6), casadi.SX.sym("action", 2)
        halfway = state + STEP_SECONDS / 2 * rates(state, action)
        following = state + STEP_SECONDS * rates(halfway, action)
        slopes = [casadi.jacobian(following, each) for each in (state, action)]
        self.linearise = casadi.Function("linearise", [state, action], slopes)
        self.reset()

    def reset(self):
        self.mpc.reset_history()
        self.mpc.x0, self.mpc.u0 = np.zeros(6), np.zeros(2)
        self.mpc.set_initial_guess()

    def __call__(self, observation):
        self.mpc.make_step(np.float64(observation)[:, None])
        if not self.mpc.solver_stats["success"]:
            return None
        solution = self.mpc.opt_x_num_unscaled
        actions, states = solution["_u", :, 0], solution["_x", :, 0, -1]
        return Plan(actions, states, self.gains(states, actions))

    def gains(self, states, actions):
        """Return d action / d state at each step, from one backward Riccati pass along the plan."""
        value, gains = np.diag(STATE_COSTS), []
        for step in reversed(range(HORIZON)):
            a, b = (each.full() for each in self.linearise(states[step], actions[step]))
            gains.append(-np.linalg.solve(ACTION_COST * np.eye(2) + b.T @ value @ b, b.T @ value @ a))
            value = np.diag(STATE_COSTS) + a.T @ value @ (a + b @ gains[-1])
        return gains[::-1]
