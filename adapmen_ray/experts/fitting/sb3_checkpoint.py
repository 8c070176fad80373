"""Save and restore the training state of SAC or DQN as plain arrays. Stable-Baselines3's own files hold pickles."""

from typing import Any

import numpy as np
import torch

from adapmen_ray.core.messages import Rows, prefixed, section
from adapmen_ray.core.state import optimizer_arrays, restore_optimizer

_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


def arrays_of(algorithm: Any) -> Rows:
    replay = algorithm.replay_buffer
    arrays = {f"weights/{name}": value.detach().cpu().numpy() for name, value in _tensors(algorithm).items()}
    arrays |= {f"replay/{name}": getattr(replay, name)[: replay.size()] for name in _REPLAY}
    arrays["counters"] = np.array([algorithm.num_timesteps, replay.pos, replay.full])
    for owner, optimizer in _optimizers(algorithm).items():
        arrays |= prefixed(owner, optimizer_arrays(optimizer))
    return arrays


def restore(algorithm: Any, arrays: Rows) -> None:
    replay = algorithm.replay_buffer
    for name, tensor in _tensors(algorithm).items():
        tensor.data.copy_(torch.tensor(arrays[f"weights/{name}"]))
    for name, values in section(arrays, "replay").items():
        getattr(replay, name)[: len(values)] = values
    algorithm.num_timesteps, replay.pos, replay.full = arrays["counters"].tolist()
    for owner, optimizer in _optimizers(algorithm).items():
        restore_optimizer(optimizer, section(arrays, owner))


def _tensors(algorithm: Any) -> dict[str, torch.Tensor]:
    entropy = {"log_ent_coef": algorithm.log_ent_coef} if hasattr(algorithm, "actor") else {}
    return {**algorithm.policy.state_dict(), **entropy}


def _optimizers(algorithm: Any) -> dict[str, torch.optim.Optimizer]:
    if not hasattr(algorithm, "actor"):
        return {"q": algorithm.policy.optimizer}
    return {
        "actor": algorithm.actor.optimizer,
        "critic": algorithm.critic.optimizer,
        "entropy": algorithm.ent_coef_optimizer,
    }
