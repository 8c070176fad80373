"""This module has the value network for fitting a Q. It trains in torch, and is then turned into a Critic."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from adapmen_ray.datasets.transitions import Transitions
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.formats.student import input_layers
from adapmen_ray.experts.model import Critic
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.box import BoxHead
from adapmen_ray.spaces.heads.discrete import DiscreteHead
from adapmen_ray.spaces.layout import OBSERVATION
from adapmen_ray.spaces.observations import Observations
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.chain import dense_layers, encoder_layers
from adapmen_ray.students.graph import bound
from adapmen_ray.students.layers import Layers, layer
from adapmen_ray.students.network import ValueNetwork
from adapmen_ray.students.normalizer import Normalizer

BATCH_SIZE = 256
_HIDDEN, _RATE, _SPARSITY = (128, 128), 1e-3, 0.3
_ACTION_GAIN = 4.0  # So that a few actions are not lost among hundreds of observations.


class QNetwork:
    """A QNetwork learns values in multiples of `unit`. With `uses_action` off, it learns a state value."""

    def __init__(self, data: Transitions, unit: float, updates: int, uses_action: bool = True) -> None:
        observations, self.head = Observations(data.observation_space), head_for(data.action_space)
        self._unit, self._uses_action, self._updates, self._done = unit, uses_action, updates, 0
        self._architecture = Architecture(data.observation_space, data.action_space, _HIDDEN, flatten=True)
        self.network = ValueNetwork(self._architecture)
        if not observations.is_image:
            normalizer = Normalizer(observations.ranges())
            normalizer.add(data.rows["observation"][:: 1 + len(data.rows["observation"]) // 50_000])
            self.network.set_normalisation(*normalizer.mean_and_scale())
        self._optimizer = torch.optim.Adam(self.network.parameters(), _RATE, fused=True)

    def __call__(self, inputs: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        """Return the value of each row's action. `actions` are in the student's units."""
        gain = 1 if self.head.has_q_table else _ACTION_GAIN
        return self.network.value({OBSERVATION: inputs}, actions * gain * self._uses_action)

    @torch.no_grad()
    def everywhere(self, inputs: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        return torch.cat([self(*part) for part in zip(inputs.split(2048), actions.split(2048), strict=True)])

    def descend(self, loss: torch.Tensor) -> None:
        if not loss.isfinite():
            raise AdapMenError("The Q's loss is no longer finite. Lower discount, or check the rewards.")
        rate = self._optimizer.param_groups[0]["lr"] = _RATE * min(1, max(0.05, 3 * (1 - self._done / self._updates)))
        self._optimizer.zero_grad()
        loss.backward()
        self._optimizer.step()
        self.network.shrink_inputs(rate * _SPARSITY)
        self._done += 1

    def critic(self) -> Critic:
        weights, action = self.network.weights(), Layers()
        if isinstance(self.head, BoxHead):
            gain = _ACTION_GAIN * self._uses_action / self.head.half_range
            action = (layer("rescale", gain, -gain * self.head.centre),)
        elif not self._uses_action:  # A state value was trained in the first action's place.
            for name in (f"layers.{len(_HIDDEN)}.weight", f"layers.{len(_HIDDEN)}.bias"):
                weights[name][1:] = weights[name][0]
        head = (*bound(dense_layers(self._architecture), weights), layer("rescale", self._unit, 0))
        return Critic(input_layers(encoder_layers(self._architecture), weights), head, action)


def check_actions(action_space: spaces.Space[Any]) -> None:
    if not isinstance(head_for(action_space), BoxHead | DiscreteHead):
        raise AdapMenError(
            f"fit-q takes Box and Discrete actions, and these are {action_space}. Train without a Q, on the surrogate."
        )


def value_unit(rewards: np.ndarray, discount: float) -> float:
    """Return about a tenth of a typical value, so that the fit does not depend on the unit of reward."""
    return float(np.abs(rewards).mean() / (1 - discount) / 10) or 1.0
