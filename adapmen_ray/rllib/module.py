"""This is the student as an RLModule, for code written against RLlib's inference interface."""

from typing import Any

import numpy as np
import torch
import tree
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.torch import TorchRLModule

from adapmen_ray import migrations
from adapmen_ray.spaces.layout import STATE
from adapmen_ray.students.architecture import NETWORK_KEYS, Architecture, StudentModel
from adapmen_ray.students.torch_student import StudentPolicy


class StudentModule(TorchRLModule):
    """This is what `get_module` returns. With memory it is stateful, and a batch's second axis is time."""

    @classmethod
    def of(cls, student: StudentModel) -> "StudentModule":
        architecture = student.architecture
        module = cls(
            observation_space=architecture.env_observation_space,
            action_space=architecture.action_space,
            model_config={name: getattr(architecture, name) for name in (*NETWORK_KEYS, "module", "integer_images")},
        )
        module.policy.network.set_weights(student.weights)
        return module

    def setup(self) -> None:
        assert self.observation_space and self.action_space and isinstance(self.model_config, dict)
        student = migrations.network_settings(self.model_config | {"hidden": tuple(self.model_config["hidden"])})
        self.policy = StudentPolicy(Architecture(self.observation_space, self.action_space, **student))

    def get_initial_state(self) -> dict[str, np.ndarray]:
        return {STATE: np.zeros(self.policy.state_size, np.float32)} if self.policy.state_size else {}

    def _forward(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, Any]:
        observations = batch[Columns.OBS]
        if not self.policy.state_size:
            return {Columns.ACTIONS: self.policy(observations)}
        state, steps = torch.as_tensor(batch[Columns.STATE_IN][STATE]), []
        for time in range(tree.flatten(observations)[0].shape[1]):
            actions, state = self.policy(tree.map_structure(lambda part, time=time: part[:, time], observations), state)
            steps.append(actions)
        actions = tree.map_structure(lambda *parts: torch.stack(parts, 1), *steps)
        return {Columns.ACTIONS: actions, Columns.STATE_OUT: {STATE: state}}
