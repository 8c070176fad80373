"""Small simulators in torch, which run on any device, with teachers for them.

A point in a plane is steered to the origin. It crashes if it strays too far. The starts are fixed for each copy and
episode, so that runs can be compared step by step.
"""

from typing import ClassVar

import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from adapmen_ray.experts.model import Critic, Model
from adapmen_ray.students import layers

LIMIT = 10


class Points:
    """This has the interface of rsl_rl's VecEnv. It writes each step into the same memory, as Isaac Lab does."""

    num_actions, max_episode_length = 2, LIMIT

    def __init__(self, num_envs, device="cpu", camera=None, side=20, clip_actions=1.0, breaks_at=None, spoils_at=None):
        self.num_envs, self.device, self.clip_actions, self._camera = num_envs, device, clip_actions, camera
        self._breaks_at, self._spoils_at, self._side, self.steps = breaks_at, spoils_at, side, 0
        self._angles = torch.arange(2 * num_envs, device=device).float().reshape(-1, 2)
        self.place = torch.zeros(num_envs, 2, device=device)
        self.seed(0)
        self.reset()

    def seed(self, seed):
        self._episodes = torch.full((self.num_envs, 1), float(seed % 1000), device=self.device)

    def reset(self):
        self.episode_length_buf = torch.zeros(self.num_envs, dtype=torch.long, device=self.device)
        self._begin(self.episode_length_buf == 0)

    def _begin(self, rows):
        self._episodes = self._episodes + rows[:, None]
        self.place.copy_((self._angles + 1.7 * self._episodes).sin().where(rows[:, None], self.place))
        self.episode_length_buf = self.episode_length_buf * ~rows

    def get_observations(self):
        groups = {"policy": self.place, "privileged": 2 * self.place}
        if self._camera:
            near = (
                1 - (torch.arange(self._side, device=self.device) / self._side * 2 - 1 - self.place[:, :, None]).abs()
            )
            frames = (near[:, 0, :, None] * near[:, 1, None, :]).clamp(0, 1)[..., None]
            groups["camera"] = (255 * frames).byte() if self._camera == "bytes" else frames
        return groups

    def step(self, actions):
        self.steps += 1
        if self.steps == self._breaks_at:
            raise OSError("The simulator broke.")
        self.place += 0.2 * actions.clamp_(-1, 1) * (torch.nan if self.steps == self._spoils_at else 1)
        self.episode_length_buf = self.episode_length_buf + 1
        distance, is_late = self.place.norm(dim=1).nan_to_num(), self.episode_length_buf >= LIMIT
        has_crashed, final = distance > 1.3, {key: each.clone() for key, each in self.get_observations().items()}
        self._begin(has_crashed | is_late)
        extras = {"time_outs": is_late & ~has_crashed, "cost": has_crashed.float(), "final_observation": final}
        return self.get_observations(), 1 - distance, has_crashed | is_late, extras


class PointsLikeManiSkill:
    """This is a batched Gymnasium environment that leaves its resets to the caller."""

    metadata: ClassVar[dict] = {}
    single_observation_space, single_action_space = spaces.Box(-np.inf, np.inf, (2,)), spaces.Box(-1, 1, (2,))
    _max_episode_steps = LIMIT

    def __init__(self, num_envs, device="cpu"):
        self.num_envs, self._points = num_envs, Points(num_envs, device)

    @property
    def elapsed_steps(self):
        return self._points.episode_length_buf

    def reset(self, seed=None, options=None):
        points = self._points
        if options:
            points._begin(torch.zeros_like(self.elapsed_steps).index_fill(0, options["env_idx"], 1).bool())
        else:
            points.seed(seed)
            points.reset()
        return points.place, {}

    def step(self, actions):
        points = self._points
        points.place += 0.2 * actions
        points.episode_length_buf = points.episode_length_buf + 1
        success = (distance := points.place.norm(dim=1)) < 0.1
        return points.place, 1 - distance, success, torch.zeros_like(success), {"success": success}


class Homing(nn.Module):
    """This steers for the origin. It takes the key `privileged`, or one vector."""

    def __init__(self, blind_beyond=np.inf):
        super().__init__()
        self.layer, self._blind_beyond = nn.Linear(2, 2, bias=False), blind_beyond
        self.layer.weight.data = torch.tensor([[-1.5, 0.2], [-0.2, -1.5]])

    def forward(self, observations):
        place = observations["privileged"] if isinstance(observations, dict) else observations
        actions = self.layer(place).tanh().where(place[:, :1] < self._blind_beyond, torch.nan)
        place.zero_()  # That must not reach the labels or the simulator.
        return actions


class OnALine(nn.Module):
    """This teaches the stand-ins of gpu_like.py."""

    def forward(self, observations):
        place = next(iter(observations.values())) if isinstance(observations, dict) else observations
        return (-3 * place).tanh()


class PointsOnAGrid(PointsLikeManiSkill):
    """Each of its actions is one of four directions."""

    single_action_space = spaces.Discrete(4)

    def step(self, actions):
        moves = torch.stack(
            [(actions == 0).float() - (actions == 1).float(), (actions == 2).float() - (actions == 3).float()], 1
        )
        return super().step(0.5 * moves)


def model_with_a_q(actions):
    """Return a model that steers for the origin, with a Q that ranks its own actions above most others."""
    generator, space = np.random.default_rng(0), PointsLikeManiSkill.single_observation_space
    if isinstance(actions, spaces.Discrete):
        values = (layers.dense(np.array([[-1, 0], [1, 0], [0, -1], [0, 1]]), np.zeros(4)),)
        return Model("grid", space, actions, critics=(Critic((), values),), greedy=True)
    misses = np.hstack([2 * np.eye(2), np.eye(2)])
    head = [
        layers.dense(np.vstack([misses, -misses]), np.zeros(4)),
        layers.dense(-generator.uniform(1, 2, (1, 4)), np.zeros(1)),
    ]
    policy = (layers.dense(-2 * np.eye(2), np.zeros(2)),)
    return Model("plane", space, actions, policy, (Critic((), layers.chain(head, "relu")),))


GRID_MODEL, PLANE_MODEL = (model_with_a_q(each.single_action_space) for each in (PointsOnAGrid, PointsLikeManiSkill))
