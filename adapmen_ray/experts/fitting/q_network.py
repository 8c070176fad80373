"""A value network for fitting: it trains in torch and leaves as a Critic."""

import numpy as np
import torch

from adapmen_ray.core.networks import ValueNetwork
from adapmen_ray.core.normalizer import Normalizer
from adapmen_ray.core.spaces import ContinuousActions, Observations, actions_of
from adapmen_ray.core.student import Architecture
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.fitting.transitions import Transitions
from adapmen_ray.experts.formats import native
from adapmen_ray.experts.layers import Layers, layer
from adapmen_ray.experts.model import Critic

BATCH_SIZE = 256
_HIDDEN, _RATE, _SPARSITY = (128, 128), 1e-3, 0.3
_ACTION_GAIN = 4.0  # So that a few actions are not lost among hundreds of observations.


class QNetwork:
    """Values are in multiples of `unit`. With `uses_action` off it is a state value."""

    def __init__(self, data: Transitions, unit: float, updates: int, uses_action: bool = True) -> None:
        self._observations, self._actions = Observations(data.observation_space), actions_of(data.action_space)
        self._unit, self._uses_action, self._updates, self._done = unit, uses_action, updates, 0
        self.network = ValueNetwork(Architecture(data.observation_space, data.action_space, _HIDDEN))
        if not self._observations.is_image:
            normalizer = Normalizer(self._observations.ranges())
            normalizer.add(data.rows["observation"][:: 1 + len(data.rows["observation"]) // 50_000])
            self.network.set_normalisation(*normalizer.mean_and_scale())
        self._optimizer = torch.optim.Adam(self.network.parameters(), _RATE, fused=True)

    def __call__(self, inputs: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        """`actions` are in the student's units."""
        gain = _ACTION_GAIN if self.network.takes_actions else 1
        return self.network.value(inputs, actions * gain * self._uses_action)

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
        if isinstance(self._actions, ContinuousActions):
            gain = _ACTION_GAIN * self._uses_action / self._actions.half_range
            action = (layer("rescale", gain, -gain * self._actions.centre),)
        elif not self._uses_action:  # A state value was trained in the first action's place.
            for name in (f"layers.{len(_HIDDEN)}.weight", f"layers.{len(_HIDDEN)}.bias"):
                weights[name][1:] = weights[name][0]
        head = (*native.dense_layers(weights), layer("rescale", self._unit, 0))
        return Critic(native.feature_layers(self._observations, weights), head, action)


def value_unit(rewards: np.ndarray, discount: float) -> float:
    """About a tenth of a typical value, so that the fit does not depend on the unit of reward."""
    return float(np.abs(rewards).mean() / (1 - discount) / 10) or 1.0
