"""A task with action masks, in every form in which an environment can give them."""

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv


class Doors(gymnasium.Env):
    """Two of four doors are open, and trying a closed one is an error. The observation does not say which."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self._shuffle()

    def step(self, action):
        assert self.open[action]
        observation, info = self._shuffle()
        return observation, 1.0, False, False, info

    def _shuffle(self):
        self.open = self.np_random.permutation([True, True, False, False])
        return np.float32([self.np_random.random()]), {"action_mask": self.open.astype(np.int8)}


class DoorsWithAMethod(Doors):
    def _shuffle(self):
        return super()._shuffle()[0], {}

    def action_masks(self):
        return self.open.tolist()


class TwoRowsOfDoors(Doors):
    """It has a mask for each of its two choices, as a tuple."""

    action_space = spaces.MultiDiscrete([2, 3], start=[1, 0])

    def step(self, action):
        assert self.open[0][action[0] - 1] and self.open[1][action[1]]
        observation, info = self._shuffle()
        return observation, 1.0, False, False, info

    def _shuffle(self):
        self.open = tuple(self.np_random.permutation(np.int8(flags)) for flags in ([1, 0], [1, 1, 0]))
        return np.float32([self.np_random.random()]), {"action_mask": self.open}


def batch(kind="Doors", mode="NEXT_STEP", num_envs=3):
    makers = [
        lambda index=index: gymnasium.wrappers.TimeLimit(globals()[kind](), 23 + index) for index in range(num_envs)
    ]
    return SyncVectorEnv(makers, autoreset_mode=AutoresetMode[mode])


class DoorsInTorch(VectorEnv):
    """Like a GPU simulator, it resets within the step and gives tensors."""

    single_observation_space, single_action_space = Doors.observation_space, Doors.action_space

    def __init__(self, num_envs=3):
        self.num_envs, self._generator = num_envs, torch.Generator()

    def reset(self, *, seed=None, options=None):
        self._generator.manual_seed(seed)
        self._clock = 0
        return self._shuffle(), {}

    def step(self, actions):
        assert self._open[torch.arange(self.num_envs), actions].all()
        self._clock += 1
        never, ended = torch.zeros(self.num_envs, dtype=bool), torch.full((self.num_envs,), self._clock % 24 == 0)
        return self._shuffle(), torch.ones(self.num_envs), never, ended, {}

    def _shuffle(self):
        self._open = torch.rand(self.num_envs, 4, generator=self._generator).argsort(1) < 2
        return torch.rand(self.num_envs, 1, generator=self._generator)

    def action_masks(self):
        return self._open


class WithoutInfo(SyncVectorEnv):
    """A vector form that leaves out the masks of its single form."""

    def _add_info(self, infos, info, index):
        return infos


class ReadsTheDoors:
    def start_episode(self, index, env):
        self._env = env.unwrapped

    def act(self, observations):
        return [self._env.open.argmax()]


def first_door(observation):
    """It pays no heed to the masks."""
    return 0


def first_doors(observation):
    return [1, 0]


for _kind in (Doors, DoorsWithAMethod, TwoRowsOfDoors):
    gymnasium.register(f"{_kind.__name__}-v0", _kind, max_episode_steps=25)
for _name, _vector in (("Native", SyncVectorEnv), ("NativeWithoutInfo", WithoutInfo)):
    gymnasium.register(
        f"Doors{_name}-v0",
        Doors,
        vector_entry_point=lambda num_envs, vector=_vector, **_: vector(
            [lambda: gymnasium.make("Doors-v0")] * num_envs
        ),
        max_episode_steps=25,
    )
