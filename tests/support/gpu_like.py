"""Stand-ins that have the habits of ManiSkill 3, MuJoCo Playground and Isaac Lab, on one small task.

A point starts somewhere in [-1, 1] and moves by a tenth of each action. The teacher steers it to zero.
"""

from functools import partial
from typing import ClassVar

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from gymnasium.envs.registration import WrapperSpec
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

LIMIT, NEAR = 12, 0.05
LINE = spaces.Box(-np.inf, np.inf, (1,))


def teacher(observation):
    while isinstance(observation, dict):
        observation = next(iter(observation.values()))
    return -10 * observation


def gentle_teacher(observation):
    return np.clip(teacher(observation), -1, 1)


class Skill(gymnasium.Env):
    """Like ManiSkill's BaseEnv, this ends on a success, has no time limit, and never resets a copy by itself."""

    metadata: ClassVar[dict] = {"render_modes": []}
    single_action_space = spaces.Box(-1, 1, (1,))

    def __init__(self, num_envs=1, nested=False):
        self.num_envs, self._nested, self._generator = num_envs, nested, torch.Generator()
        self.single_observation_space = spaces.Dict(agent=LINE, extra=spaces.Dict()) if nested else LINE
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.place, self._clock = torch.zeros(num_envs, 1), torch.zeros(num_envs, dtype=torch.int32)

    @property
    def elapsed_steps(self):
        return self._clock

    def _shown(self):
        return {"agent": self.place, "extra": {}} if self._nested else self.place

    def reset(self, seed=None, options=None):
        if seed is not None:
            self._generator.manual_seed(seed)
        rows = (options or {}).get("env_idx", torch.arange(self.num_envs))
        # From the far starts, time runs out before the point arrives.
        self.place[rows], self._clock[rows] = 0.3 + 1.4 * torch.rand(len(rows), 1, generator=self._generator), 0
        return self._shown(), {"success": self.place[:, 0].abs() < NEAR}

    def step(self, action):
        self.place += 0.1 * torch.as_tensor(action).clamp(-1, 1)
        self._clock += 1
        success = self.place[:, 0].abs() < NEAR
        return self._shown(), success.float(), success.clone(), torch.zeros_like(success), {"success": success}


class SkillTimeLimit(gymnasium.Wrapper):
    def __init__(self, env, max_episode_steps):
        super().__init__(env.env if isinstance(env, gymnasium.wrappers.TimeLimit) else env)
        self._max_episode_steps = max_episode_steps

    def step(self, action):
        observation, reward, terminated, _, info = self.env.step(action)
        return observation, reward, terminated, self.unwrapped.elapsed_steps >= self._max_episode_steps, info


class SkillVector(VectorEnv):
    def __init__(self, num_envs, auto_reset=True):
        self._env, self.num_envs, self._resets = gymnasium.make("Skill-v0", num_envs=num_envs), num_envs, auto_reset
        self.single_observation_space, self.single_action_space = LINE, Skill.single_action_space
        self.metadata = self._env.metadata  # So the bare class claims this mode too, from now on.
        self.metadata["autoreset_mode"] = AutoresetMode.SAME_STEP

    @property
    def unwrapped(self):
        return self._env.unwrapped

    def reset(self, *, seed=None, options=None):
        return self._env.reset(seed=seed, options=options)

    def step(self, actions):
        observation, reward, terminated, truncated, info = self._env.step(actions)
        if self._resets and (ended := terminated | truncated).any():
            last = {"final_observation": observation.clone(), "final_info": info}
            observation, info = self.reset(options={"env_idx": ended.nonzero()[:, 0]})
            info |= last
        return observation, reward, terminated, truncated, info


class SkillAsOne(gymnasium.Wrapper):
    def __init__(self):
        super().__init__(gymnasium.make("Skill-v0"))
        self.observation_space, self.action_space = LINE, Skill.single_action_space

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed)[0][0].numpy().copy(), {}

    def step(self, action):
        observation, *rest, info = self.env.step(action[None])
        return observation[0].numpy().copy(), *(each.item() for each in rest), {"success": info["success"].item()}


class SkillWithNoClock(Skill):
    elapsed_steps = None


def doubled_rewards(num_envs):
    return gymnasium.wrappers.TransformReward(gymnasium.make("Skill-v0", num_envs=num_envs), lambda reward: 2 * reward)


def _make_skill(kind, **kwargs):
    return kind(**kwargs)


if "Skill-v0" not in gymnasium.registry:
    _limit = WrapperSpec("MSTimeLimit", f"{__name__}:SkillTimeLimit", {"max_episode_steps": LIMIT})
    _options = {"max_episode_steps": LIMIT, "disable_env_checker": True}
    gymnasium.register("Skill-v0", partial(_make_skill, Skill), additional_wrappers=(_limit,), **_options)
    gymnasium.register("SkillUnderGymnasiumsLimit-v0", Skill, **_options)


class Playground:
    """Like MuJoCo Playground's wrapper, this fixes each copy's start by a key, and clips its actions without a word."""

    num_actions, max_episode_length = 1, LIMIT

    def __init__(self, num_envs, seed=1):
        self.num_envs, self.seed = num_envs, seed
        self.key_reset = np.random.default_rng(seed).integers(2**32, size=(num_envs, 2), dtype=np.uint32)

    def reset(self):
        self._first = torch.tensor([[np.random.default_rng(key).uniform(-1, 1)] for key in self.key_reset])
        self._place, self._clock = self._first.clone(), torch.zeros(self.num_envs)
        return {"state": self._place}

    def get_observations(self):
        return self.reset()

    def step(self, action):
        self._place, self._clock = self._place + 0.1 * action.clip(-1, 1), self._clock + 1
        late = self._clock >= LIMIT
        done = late | (self._place[:, 0].abs() < NEAR)
        self._place[done], self._clock[done] = self._first[done], 0
        return {"state": self._place}, -torch.ones(self.num_envs), done.float(), {"time_outs": late.float()}


class Isaac(gymnasium.Env):
    """Like some of Isaac Lab's tasks, this randomises its clocks when all copies are reset. Each step pays 1."""

    max_episode_length, single_observation_space, single_action_space = LIMIT, spaces.Dict(policy=LINE), LINE

    def __init__(self, num_envs):
        self.num_envs, self.place = num_envs, torch.zeros(num_envs, 1)
        self.episode_length_buf = torch.zeros(num_envs, dtype=torch.long)

    def _begin(self, rows):
        self.place[rows], self.episode_length_buf[rows] = 2 * torch.rand(int(rows.sum()), 1) - 1, 0
        if rows.all():
            self.episode_length_buf = torch.randint_like(self.episode_length_buf, LIMIT)

    def reset(self, seed=None, options=None):
        if seed is not None:
            torch.manual_seed(seed)
        self._begin(torch.ones(self.num_envs, dtype=torch.bool))
        return {"policy": self.place}, {}

    def step(self, action):
        self.place += 0.1 * action
        self.episode_length_buf += 1
        self.reset_time_outs = late = self.episode_length_buf >= LIMIT
        self._begin(late)
        return {"policy": self.place}, torch.ones(self.num_envs), torch.zeros_like(late), late, {}


class IsaacForRslRl:
    """`groups_in_extras` gives the interface of rsl_rl 2."""

    num_actions, max_episode_length = 1, LIMIT

    def __init__(self, num_envs, clip_actions=None, finite_horizon=False, groups_in_extras=False):
        self.env, self.num_envs, self.clip_actions = Isaac(num_envs), num_envs, clip_actions
        self._is_finite, self._is_old = finite_horizon, groups_in_extras

    @property
    def episode_length_buf(self):
        return self.env.episode_length_buf

    def seed(self, seed):
        torch.manual_seed(seed)

    def reset(self):
        return self.env.reset()

    def get_observations(self):
        groups = {"policy": self.env.place, "critic": 2 * self.env.place}
        return (groups["policy"], {"observations": groups}) if self._is_old else groups

    def step(self, actions):
        clipped = actions if self.clip_actions is None else actions.clamp(-self.clip_actions, self.clip_actions)
        _, rewards, _, late, _ = self.env.step(clipped)
        shown, extras = self.get_observations() if self._is_old else (self.get_observations(), {})
        return shown, rewards, late.long(), extras | ({} if self._is_finite else {"time_outs": late})
