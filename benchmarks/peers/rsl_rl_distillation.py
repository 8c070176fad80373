"""rsl_rl's DistillationRunner on the hidden Walker2d, with our student's network or with its own recurrent one."""

import contextlib
import io
from collections.abc import Iterator

import numpy as np
import torch
from rsl_rl.env import VecEnv
from rsl_rl.models import MLPModel, RNNModel
from rsl_rl.runners import DistillationRunner
from tensordict import TensorDict

from benchmarks.hidden_walker import COPIES, POSITIONS, make

STEPS_PER_ITERATION = 24
MEMORY_SIZE, HIDDEN = 64, [128, 128, 128]


def groups_of(observations, last_positions, starting) -> TensorDict:
    """Our network works out the changes by itself. This one is handed them."""
    changes = np.where(starting[:, None], 0, observations["policy"] - last_positions)
    groups = observations | {"changes": changes}
    return TensorDict(
        {key: torch.tensor(values, dtype=torch.float32) for key, values in groups.items()}, [len(starting)]
    )


class Walkers(VecEnv):
    num_envs, num_actions, max_episode_length, device, cfg = COPIES, 6, 1000, "cpu", None

    def __init__(self, seed: int) -> None:
        self._envs, self.falls = make(), 0
        self._last = self._envs.reset(seed=10_000 + COPIES * seed)[0]
        self._groups = groups_of(self._last, self._last["policy"], np.ones(COPIES, bool))

    def get_observations(self) -> TensorDict:
        return self._groups

    def step(self, actions):
        observations, rewards, fell, truncated, _ = self._envs.step(actions.clamp(-1, 1).numpy())
        self._groups, self._last = groups_of(observations, self._last["policy"], fell | truncated), observations
        self.falls += int(fell.sum())
        return (
            self._groups,
            torch.tensor(rewards),
            torch.tensor(fell | truncated),
            {"time_outs": torch.tensor(truncated)},
        )


class OurNetwork(RNNModel):
    """The dense layers see the inputs beside the GRU's output."""

    def get_latent(self, obs, masks=None, hidden_state=None):
        present = MLPModel.get_latent(self, obs)
        return torch.cat((present, self.rnn(present, masks, hidden_state).squeeze(0)), -1)

    def _get_latent_dim(self) -> int:
        return self.obs_dim + self.latent_dim


def checkpoints(teacher, seed: int, network, noise: float, **algorithm) -> Iterator[tuple]:
    """After each iteration: the queries, the falls, whether it is the last, and what makes a fresh policy."""

    class Teacher(MLPModel):
        def forward(self, obs, **_):
            return torch.from_numpy(teacher(obs["privileged"].numpy()))

    student = {"class_name": network, "rnn_type": "gru", "rnn_hidden_dim": MEMORY_SIZE, "hidden_dims": HIDDEN}
    student |= {"activation": "relu", "obs_normalization": True}
    config = {
        "num_steps_per_env": STEPS_PER_ITERATION,
        "obs_groups": {"student": ["policy", "changes"], "teacher": ["privileged"]},
        "algorithm": {"class_name": "Distillation", "max_grad_norm": 1.0, **algorithm},
        "student": student | {"distribution_cfg": {"class_name": "GaussianDistribution", "init_std": noise}},
        "teacher": {"class_name": Teacher, "hidden_dims": [1]},
    }
    torch.manual_seed(seed)
    env = Walkers(seed)
    with contextlib.redirect_stdout(io.StringIO()):
        runner = DistillationRunner(env, config)
    runner.alg.teacher_loaded, queries = True, 0
    while True:
        with contextlib.redirect_stdout(io.StringIO()):
            runner.learn(1)
        queries += COPIES * STEPS_PER_ITERATION
        yield queries, env.falls, False, lambda: _policy_of(runner.alg.get_policy())


def _policy_of(student):
    exported, state, last = student.as_onnx().eval(), None, None

    @torch.no_grad()
    def act(observations):
        nonlocal state, last
        rows = len(observations["policy"])
        changes = np.zeros((rows, POSITIONS)) if last is None else observations["policy"] - last
        last = observations["policy"]
        present = exported.obs_normalizer(torch.tensor(np.hstack((last, changes)), dtype=torch.float32))
        recalled, state = exported.rnn(present[None], state)
        latent = torch.cat((present, recalled[0]), 1) if isinstance(student, OurNetwork) else recalled[0]
        return exported.mlp(latent).clamp(-1, 1).numpy()

    return act
