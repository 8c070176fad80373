"""Experts that keep a state, and a task on which a stale action shows."""

import threading
from collections import deque
from typing import ClassVar

import gymnasium
import numpy as np
from gymnasium import spaces

CHUNK, LENGTH = 5, 12
CALLS = []  # An entry for each row that any expert here was asked about, in this process.


class Glide(gymnasium.Env):
    """A point moves a fifth of each action, and is paid for being near the origin. Episodes differ in length."""

    observation_space = spaces.Box(-9, 9, (2,))
    action_space = spaces.Box(-1, 1, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.uniform(-1, 1, 2).astype(np.float32)
        self.steps_left = LENGTH - int(self.np_random.integers(4))
        return self.place, {}

    def step(self, action):
        self.place, self.steps_left = self.place + action / 5, self.steps_left - 1
        return self.place, -float(np.abs(self.place).sum()), False, self.steps_left == 0, {}


def glide_together(num_envs=5):
    mode = gymnasium.vector.AutoresetMode.SAME_STEP
    return gymnasium.vector.SyncVectorEnv([Glide] * num_envs, autoreset_mode=mode)


def glide_with_pauses(num_envs=5):
    return gymnasium.vector.SyncVectorEnv([Glide] * num_envs)


def fresh(observations):
    """Return the action that every chunk starts with. A chunk that is followed gives this on each step."""
    return np.clip(-2 * observations, -1, 1)


def chunk_from(observation):
    actions = []
    for _ in range(CHUNK):
        actions.append(fresh(observation))
        observation = observation + actions[-1] / 5
    return actions


class Popping:
    restartable = True

    def __init__(self):
        self.waiting, self.solves = deque(), 0

    def reset(self):
        self.waiting.clear()

    def next_action(self, observation):
        CALLS.append(1)
        if not self.waiting:
            self.waiting.extend(chunk_from(observation))
            self.solves += 1
        return self.waiting.popleft()


class Queueing(Popping):
    def __call__(self, observation):
        return self.next_action(observation)


class Predicting(Popping):
    def predict(self, observation):
        return self.next_action(observation), None


class Locked(Queueing):
    """An object of this class cannot be copied."""

    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()


class Indexing:
    restartable = True

    def reset(self):
        self.chunk, self.clock = None, 0

    def __call__(self, observation):
        CALLS.append(1)
        if self.clock % CHUNK == 0:
            self.chunk = np.array(chunk_from(observation))
        self.clock += 1
        return self.chunk[(self.clock - 1) % CHUNK]


class Yielding:
    restartable = True

    def reset(self):
        self.actions = iter(())

    def __call__(self, observation):
        CALLS.append(1)
        if (action := next(self.actions, None)) is None:
            self.actions = (each for each in chunk_from(observation))
            return next(self.actions)
        return action


class Slicing:
    """This takes batches, and keeps the rest of its chunks as one array."""

    restartable = True

    def reset(self):
        self.rest = np.zeros((0, 0, 2))

    def act(self, observations):
        CALLS.extend([1] * len(observations))
        if not len(self.rest):
            self.rest = np.array(chunk_from(observations))
        actions, self.rest = self.rest[0], self.rest[1:]
        return actions


class ByCopy:
    """This keeps a queue for each copy itself."""

    restartable = True

    def __init__(self):
        self.queues = {}

    def __deepcopy__(self, memo):
        raise AssertionError("it manages its copies")

    def reset(self, copies):
        self.queues.update({copy: Queueing() for copy in copies})

    def act(self, observations, copies):
        return [self.queues[copy](observation) for observation, copy in zip(observations, copies, strict=True)]


class ByRow(ByCopy):
    def act(self, observations):
        return super().act(observations, range(len(observations)))


class Checking(Queueing):
    """This drops its queue by itself when another action has run."""

    last = None

    def __call__(self, observation):
        self.last = super().__call__(observation)
        return self.last

    def executed(self, action):
        if self.last is None or not np.array_equal(action, self.last):
            self.waiting.clear()
        self.last = None


def queueing_function():
    inner = Queueing()

    def expert(observation):
        return inner(observation)

    expert.reset, expert.restartable = lambda: inner.reset(), True
    return expert


class Remembering:
    """Each subclass has a real memory, which a reset within an episode would damage."""

    resets: ClassVar[list] = []

    def reset(self):
        self.resets.append(1)
        self.start()


class Averaging(Remembering):
    def start(self):
        self.hidden = np.zeros((3, 2))

    def __call__(self, observation):
        self.hidden = 0.5 * self.hidden + observation
        return fresh(self.hidden[0])


class Stacking(Remembering):
    """It pads its frames and its past actions on the first step, and its actions often repeat."""

    def start(self):
        self.frames = self.past = None

    def __call__(self, observation):
        action = -np.sign(observation)
        if self.frames is None:
            self.frames, self.past = deque([observation] * 3, maxlen=3), np.array([action] * 3)
        self.frames.append(observation)
        self.past[:-1], self.past[-1] = self.past[1:], action
        return -np.sign(self.frames[0])


class WarmStarting(Remembering):
    """Its horizon shrinks, and its guess often holds the very action that it returns next."""

    def start(self):
        self.guess = None

    def __call__(self, observation):
        horizon = 20 if self.guess is None else len(self.guess)
        plan = [fresh(3 * observation * 0.9**step) + observation * 1e-3 * (step > 2) for step in range(horizon)]
        self.guess = np.array(plan[1:])
        return plan[0]


class Phased(Remembering):
    """It works through a fixed script, and then through a table by the clock."""

    table = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]], np.float32)

    def start(self):
        self.script, self.clock, self.gait = [np.ones(2), -np.ones(2), np.zeros(2)], 0, self.table.copy()

    def __call__(self, observation):
        self.clock += 1
        return self.script.pop(0) if self.script else self.gait[self.clock % 4]


class Counting(Remembering):
    """It steers towards a goal that moves with its own count of steps."""

    def start(self):
        self.step = 0

    def __call__(self, observation):
        self.step += 1
        return fresh(observation - 0.02 * self.step)


class CountingInTheSimulator(Counting):
    def start_episode(self, index, env):
        self.env = env

    def act(self, observations, copies):
        return [self(self.env.place)]


class Logging:
    """This writes down all that it is told. Its duplicates write to the same list."""

    heard: ClassVar[list] = []

    def reset(self):
        self.heard.append("reset")

    def executed(self, action):
        self.heard.append(action)

    def __call__(self, observation):
        return fresh(observation)


class LoggingWithQ(Logging):
    def act(self, observations):
        return fresh(observations)

    def q(self, observations, actions):
        return -np.square(actions - fresh(observations)).sum(1)


if "Glide-v0" not in gymnasium.registry:
    gymnasium.register("Glide-v0", Glide)
