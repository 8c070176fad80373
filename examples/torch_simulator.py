"""Thousands of copies of a simulator in torch, with a torch teacher. It runs on a GPU if there is one.

The simulator has the interface of rsl_rl's VecEnv. It is a chain of 12 joints that gravity pulls over, and each joint
must follow a target angle. The teacher takes a few seconds to learn that from the simulator's own gradients.

adapmen train env=examples/torch_simulator.py:Chain expert=examples/torch_simulator.py:Teacher envs_per_actor=4096
"""

import torch
from torch import nn

JOINTS, SECONDS_PER_STEP, FALLEN = 12, 0.05, 1.4
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def starts(count, device):
    """Draw each joint's angle, speed, target and load."""
    spread, middle = torch.rand(count, 4, JOINTS, device=device) - 0.5, torch.zeros(4, 1, device=device)
    middle[3] += 1
    return spread + middle


def advance(state, torques):
    """Return the next state, and the mean squared miss of the targets."""
    angles, speeds, targets, loads = state.unbind(1)
    springs = (angles.roll(1, 1) - angles).sin() + (angles.roll(-1, 1) - angles).sin()
    speeds = speeds + SECONDS_PER_STEP * (20 * torques.clamp(-1, 1) / loads + 10 * angles.sin() + 3 * springs)
    angles = angles + SECONDS_PER_STEP * speeds
    return torch.stack((angles, speeds, targets, loads), 1), (angles - targets).square().mean(1)


class Chain:
    """An episode ends when a joint has fallen over, or when its time is up."""

    num_actions, max_episode_length, clip_actions = JOINTS, 150, 1.0

    def __init__(self, num_envs, device=DEVICE):
        self.num_envs, self.device = num_envs, device
        self.reset()

    def reset(self):
        self.state = starts(self.num_envs, self.device)
        self.episode_length_buf = torch.zeros(self.num_envs, dtype=torch.long, device=self.device)

    def get_observations(self):
        return {"policy": self.state.flatten(1)}

    def step(self, actions):
        state, miss = advance(self.state, actions)
        self.episode_length_buf = self.episode_length_buf + 1
        has_fallen = state[:, 0].abs().amax(1) > FALLEN
        is_late = (self.episode_length_buf >= self.max_episode_length) & ~has_fallen
        ended, fresh = has_fallen | is_late, starts(self.num_envs, self.device)
        has_new_targets = torch.rand(self.num_envs, 1, device=self.device) < 0.02
        state[:, 2] = fresh[:, 2].where(has_new_targets, state[:, 2])
        self.state = fresh.where(ended[:, None, None], state)
        self.episode_length_buf = self.episode_length_buf * ~ended
        return self.get_observations(), (-50 * miss).exp(), ended, {"time_outs": is_late}


class Teacher(nn.Module):
    """Any module from a batch of observations to actions would do in its place."""

    def __init__(self, updates=400):
        super().__init__()
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(0)
            layers = nn.Linear(4 * JOINTS, 128), nn.ELU(), nn.Linear(128, 128), nn.ELU(), nn.Linear(128, JOINTS)
            self.layers = nn.Sequential(*layers, nn.Tanh())
            self._learn(updates)

    def forward(self, observations):
        return self.layers(observations["policy"])

    def _learn(self, updates):
        optimizer = torch.optim.Adam(self.parameters(), 5e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
        for _ in range(updates):
            state, loss = starts(128, "cpu"), 0
            for _ in range(14):
                state, miss = advance(state, self.layers(state.flatten(1)))
                loss = loss + (miss + 1e-3).sqrt().mean()
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(self.parameters(), 1)
            optimizer.step()
            schedule.step()
