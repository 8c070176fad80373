"""The student as an RLModule, for code written against RLlib's inference interface."""

from typing import Any

import torch
import tree
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import nn

from adapmen_ray.spaces.layout import OBSERVATION
from adapmen_ray.students.architecture import Architecture, StudentModel
from adapmen_ray.students.user_network import build_network

# Modules that version 1 saved hold these copies of the action space's bounds.
_VERSION_1_BUFFERS = ("centre", "half_range", "low", "high")


class StudentPolicy(nn.Module):
    """From observations to actions. A student with one input column also takes that column, already flattened."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.network = build_network(architecture).eval()
        self._layout, self._head = architecture.input_layout, architecture.head
        self.register_load_state_dict_pre_hook(_drop_version_1_buffers)

    def forward(self, observations: Any) -> Any:
        if isinstance(observations, dict | tuple):
            columns = self._layout.encode(
                tree.map_structure(lambda part: torch.as_tensor(part).cpu().numpy(), observations)
            )
        else:
            columns = {OBSERVATION: observations}
        inputs = {}
        for name, column in self._layout.columns.items():
            dtype, device = torch.uint8 if column.is_image else torch.float32, next(self.parameters()).device
            inputs[name] = torch.as_tensor(columns[name]).to(device, dtype).reshape(-1, *column.shape)
        return self._head.to_actions(self._head.predict(self.network(inputs)))


def _drop_version_1_buffers(policy: StudentPolicy, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for name in _VERSION_1_BUFFERS:
        state.pop(prefix + name, None)


class StudentModule(TorchRLModule):
    """What `get_module` returns."""

    @classmethod
    def of(cls, student: StudentModel) -> "StudentModule":
        architecture = student.architecture
        module = cls(
            observation_space=architecture.env_observation_space,
            action_space=architecture.action_space,
            model_config={name: getattr(architecture, name) for name in ("hidden", "keys", "module", "flatten")},
        )
        module.policy.network.set_weights(student.weights)
        return module

    def setup(self) -> None:
        assert self.observation_space and self.action_space and isinstance(self.model_config, dict)
        student = {"flatten": True, **self.model_config, "hidden": tuple(self.model_config["hidden"])}
        self.policy = StudentPolicy(Architecture(self.observation_space, self.action_space, **student))

    def _forward(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, Any]:
        return {Columns.ACTIONS: self.policy(batch[Columns.OBS])}
