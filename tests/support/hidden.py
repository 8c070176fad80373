"""Tasks in which the student sees less than the teacher, singly and as batched simulators."""

from typing import ClassVar

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv

LENGTH = 5


class Cue(gymnasium.Env):
    """`seen` shows a side on the first step alone. Every step pays for naming it, and `truth` always shows it."""

    def __init__(self, actions="discrete", camera=False, length=LENGTH):
        parts = {"seen": spaces.Box(-1, 1, (2,)), "truth": spaces.Box(-1, 1, (1,))}
        self.observation_space = spaces.Dict(
            parts | ({"camera": spaces.Box(0, 255, (20, 20, 1), np.uint8)} if camera else {})
        )
        self.action_space = {
            "discrete": spaces.Discrete(2),
            "box": spaces.Box(0, 1, (1,)),
            "multi": spaces.MultiDiscrete([2, 2]),
        }[actions]
        self._length = length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._side, self._step = int(self.np_random.integers(2)), 0
        return self._observe(), {}

    def step(self, action):
        self._step += 1
        is_right = bool(np.abs(np.asarray(action) - self._side).max() < 0.5)
        return self._observe(), float(is_right), False, self._step == self._length, {"is_success": is_right}

    def _observe(self):
        sign = 2 * self._side - 1
        shown = sign * (self._step == 0)
        observation = {"seen": np.float32([shown, self.np_random.uniform(-1, 1)]), "truth": np.float32([sign])}
        if "camera" in self.observation_space.spaces:
            observation["camera"] = np.full((20, 20, 1), 127 + 127 * shown, np.uint8)
        return observation


def teacher(observation):
    return int(observation["truth"][0] > 0)


def teacher_of_two(observation):
    return [teacher(observation)] * 2


class RemembersTheCue(torch.nn.Module):
    """As rsl_rl exports a policy with state, it takes and gives a state of three axes."""

    def forward(self, seen, state):
        state = state + seen[None, :, :1]
        return (state[0] > 0).float(), state


class CueInTorch(VectorEnv):
    """Like a GPU simulator: it exists once, resets within the step, and writes into the same tensors."""

    made: ClassVar[list] = []
    single_observation_space = Cue().observation_space
    single_action_space = spaces.Box(0, 1, (1,))

    def __init__(self, num_envs=6):
        assert not self.made, "the simulator can be made only once"
        self.made.append(self)
        self.num_envs, self.generator = num_envs, torch.Generator()
        self.clock, self.limit = torch.zeros(num_envs, dtype=torch.long), 3 + torch.arange(num_envs) % 3
        self.shown = {"seen": torch.zeros(num_envs, 2), "truth": torch.ones(num_envs, 1)}

    def _begin(self, rows):
        self.clock[rows] = 0
        self.shown["truth"][rows] = 2.0 * torch.randint(2, (int(rows.sum()), 1), generator=self.generator) - 1
        self.shown["seen"][:, 0] = self.shown["truth"][:, 0] * rows

    def reset(self, *, seed=None, options=None):
        self.generator.manual_seed(seed or 0)
        self._begin(torch.ones(self.num_envs, dtype=torch.bool))
        return self.shown, {}

    def step(self, actions):
        assert isinstance(actions, torch.Tensor)
        self.clock += 1
        is_right, ended = ((actions > 0.5) == (self.shown["truth"] > 0))[:, 0], self.clock >= self.limit
        self._begin(ended)
        return self.shown, is_right / self.limit, torch.zeros_like(ended), ended, {"is_success": is_right, "log": {}}


if "HiddenCue-v0" not in gymnasium.registry:  # This file is also imported by its path.
    gymnasium.register("HiddenCue-v0", Cue)
    gymnasium.register("CueBatch-v0", vector_entry_point=CueInTorch)
    gymnasium.register("CueBatchAsOne-v0", lambda: CueInTorch())


def rsl_rl_cue(num_envs=6):
    from rsl_rl.env import VecEnv
    from tensordict import TensorDict

    class CueVecEnv(VecEnv):
        num_actions, device, cfg = 1, "cpu", None

        def __init__(self):
            self.inner, self.num_envs = CueInTorch(num_envs), num_envs
            self.max_episode_length = self.inner.limit
            self.episode_length_buf = self.inner.clock

        def get_observations(self):
            return TensorDict(self.inner.shown, [self.num_envs])

        def step(self, actions):
            self.inner.clock = self.episode_length_buf
            _, rewards, _, ended, info = self.inner.step(actions)
            return self.get_observations(), rewards, ended.long(), info | {"time_outs": ended}

    return CueVecEnv()


def gymnasium_cue(mode, num_envs=6):
    makers = [lambda index=index: Cue("box", length=3 + index % 3) for index in range(num_envs)]
    return SyncVectorEnv(makers, autoreset_mode=AutoresetMode[mode])


class OneAtATime(Cue):
    open_now = 0

    def __init__(self):
        assert not OneAtATime.open_now, "the robot already has a client"
        OneAtATime.open_now = 1
        super().__init__()

    def close(self):
        OneAtATime.open_now = 0


class Encoder(torch.nn.Linear):
    def __init__(self, observation_space, outputs):
        super().__init__(2, outputs)

    def forward(self, observations):
        return super().forward(observations["seen"]).tanh()
