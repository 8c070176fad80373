"""The student as an RLModule, for code written against RLlib's inference interface."""

from typing import Any

import torch
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.torch import TorchRLModule

from adapmen_ray.core.networks import StudentPolicy
from adapmen_ray.core.student import Architecture


class StudentModule(TorchRLModule):
    def setup(self) -> None:
        assert self.observation_space and self.action_space and isinstance(self.model_config, dict)
        hidden = tuple(self.model_config["hidden"])
        self.policy = StudentPolicy(Architecture(self.observation_space, self.action_space, hidden))

    def _forward(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, Any]:
        observations = torch.as_tensor(batch[Columns.OBS])
        return {
            Columns.ACTIONS: self.policy(observations if observations.dtype == torch.uint8 else observations.float())
        }
