"""One small task, which can be presented in many ways that should not matter."""

import gymnasium
import numpy as np
from gymnasium import spaces

GOALS = {"to the left": -1.0, "to the right, please": 1.0}
KEYS, ACTION_KEYS = ("gear", "goal", "order", "position", "velocity"), ("light", "push", "turn")


class Cart(gymnasium.Env):
    """A cart slides in a plane. Its position is shown as `unit * metres + offset`, and its goal also in words."""

    def __init__(self, keys=KEYS, action_keys=ACTION_KEYS, dtype="float32", unit=1.0, offset=0.0):
        self._unit, self._offset, self._dtype = unit, offset, np.dtype(dtype)
        parts = {
            "gear": spaces.Discrete(3, start=1),
            "goal": spaces.Box(-1, 1, (1,), dtype),
            "order": spaces.Text(30),
            "position": spaces.Box(-np.inf, np.inf, (2,), dtype),
            "velocity": spaces.Box(-9, 9, (2,), dtype),
        }
        actions = {"light": spaces.Discrete(2), "push": spaces.Box(-1, 1, (2,), dtype), "turn": spaces.Box(0, 4, (1,))}
        self.observation_space = spaces.Dict([(key, parts[key]) for key in keys])
        self.action_space = spaces.Dict([(key, actions[key]) for key in action_keys])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._order, self._steps = str(self.np_random.choice(list(GOALS))), 0
        self._position, self._velocity = self.np_random.uniform(-1, 1, (2, 2))
        return self._observe(), {}

    def step(self, action):
        self._velocity = 0.5 * self._velocity + np.float32(action["push"])
        self._position, self._steps = self._position + 0.25 * self._velocity, self._steps + 1
        reward = action["light"] + action["turn"][0] - np.abs(self._position - GOALS[self._order]).sum()
        return self._observe(), float(reward), False, self._steps == 10, {}

    def _observe(self):
        # Multiples of 1/64 are the same in every type, unit and offset that the tests use.
        position, velocity = (np.round(each * 64) / 64 for each in (self._position, self._velocity))
        values = {"goal": [GOALS[self._order]], "position": position * self._unit + self._offset, "velocity": velocity}
        values = {key: np.array(each, self._dtype) for key, each in values.items()}
        values |= {"gear": 1 + self._steps % 3, "order": self._order}
        return {key: values[key] for key in self.observation_space}


def driver(observation, unit=1.0, offset=0.0):
    goal, position = GOALS[observation["order"]], (np.float64(observation["position"]) - offset) / unit
    push = np.clip(goal - position - 0.5 * observation["velocity"], -1, 1)
    return {"turn": np.float32([observation["gear"]]), "push": push, "light": int(goal > 0)}


def episodes_of(env, count=4, act=driver):
    """Return the observations, with the last one too, the actions and the rewards of each episode."""
    episodes = []
    for seed in range(count):
        seen, actions, rewards, ended = [env.reset(seed=seed)[0]], [], [], False
        while not ended:
            actions.append(act(seen[-1]))
            observation, reward, terminated, truncated, _ = env.step(actions[-1])
            seen, rewards, ended = [*seen, observation], [*rewards, reward], terminated or truncated
        episodes.append((seen, actions, rewards))
    return episodes


class Spot(gymnasium.Env):
    """A picture is bright on its left or on its right, in any type of number."""

    action_space = spaces.Discrete(2)

    def __init__(self, dtype="uint8", brightest=255):
        self.observation_space = spaces.Box(0, brightest, (32, 32, 3), dtype)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._steps = 0
        return self._draw(), {}

    def step(self, action):
        reward, self._steps = float(action == self._side), self._steps + 1
        return self._draw(), reward, False, self._steps == 10, {}

    def _draw(self):
        self._side, frame = int(self.np_random.integers(2)), self.np_random.integers(40, size=(32, 32, 3))
        frame[:, 16 * self._side :][:, :16, 0] += 200
        return (frame * (self.observation_space.high.max() / 255)).astype(self.observation_space.dtype)


def brighter_side(frame):
    return int(frame[0, -1, 0] > frame[0, 0, 0])


gymnasium.register("Cart-v0", Cart)
gymnasium.register("Spot-v0", Spot)
