"""The student as it trains: a torch network that follows from the spaces."""

from itertools import pairwise

import numpy as np
import torch
from torch import nn

from adapmen_ray.core.spaces import ContinuousActions, DiscreteActions, Observations, actions_of
from adapmen_ray.core.student import CONVOLUTIONS, Architecture, Weights


class StudentNetwork(nn.Module):
    """Standardised vectors, or the paper's two convolutions for images, then dense layers."""

    mean: torch.Tensor
    scale: torch.Tensor
    bounded: torch.Tensor

    def __init__(self, architecture: Architecture, outputs: int | None = None, extra_inputs: int = 0) -> None:
        """A value network changes the number of outputs, and takes an action as extra input."""
        super().__init__()
        observations = Observations(architecture.observation_space)
        actions = actions_of(architecture.action_space)
        self.convolutions: nn.Module | None = None
        if observations.is_image:
            self._channels_last = observations.channels_last
            channels = observations.shape[2 if self._channels_last else 0]
            self.convolutions = nn.Sequential()
            for filters, side, stride in CONVOLUTIONS:
                self.convolutions.extend((nn.Conv2d(channels, filters, side, stride), nn.ReLU()))
                channels = filters
            width = self.features(torch.zeros(1, *observations.shape)).shape[1]
        else:
            (width,) = observations.shape
            self.register_buffer("mean", torch.zeros(width))
            self.register_buffer("scale", torch.ones(width))
        widths = (width + extra_inputs, *architecture.hidden, outputs or actions.size)
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        if isinstance(actions, ContinuousActions):
            self.register_buffer("bounded", torch.tensor(actions.bounded), persistent=False)

    def features(self, inputs: torch.Tensor) -> torch.Tensor:
        if self.convolutions is None:
            return (inputs - self.mean) / self.scale
        frames = inputs.permute(0, 3, 1, 2) if self._channels_last else inputs
        if torch.is_grad_enabled():  # Gradients of convolutions are quicker in this layout.
            frames = frames.contiguous(memory_format=torch.channels_last)
        return self.convolutions(frames.float() / 255).flatten(1)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.head(self.features(inputs))

    def head(self, values: torch.Tensor) -> torch.Tensor:
        *hidden, last = self.layers
        for layer in hidden:
            values = torch.relu(layer(values))
        return last(values)

    def set_normalisation(self, mean: np.ndarray, scale: np.ndarray) -> None:
        self.mean.copy_(torch.from_numpy(mean))
        self.scale.copy_(torch.from_numpy(scale))

    @torch.no_grad()
    def shrink_inputs(self, amount: float) -> None:
        """A group-lasso step on each input's weights, so that inputs which only help to memorise are dropped."""
        if amount and self.convolutions is None:
            weight = self.get_parameter("layers.0.weight")[:, : len(self.mean)]
            weight *= (1 - amount * weight.square().sum(0).clamp(min=1e-18).rsqrt()).clamp(min=0)

    def squash(self, outputs: torch.Tensor) -> torch.Tensor:
        """Continuous actions, in the units of `ContinuousActions.targets`."""
        return torch.where(self.bounded, torch.tanh(outputs), outputs)

    def infer(self, inputs: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            return self(torch.tensor(inputs, device=next(self.parameters()).device)).cpu().numpy()

    def weights(self) -> Weights:
        return {name: value.cpu().numpy().copy() for name, value in self.state_dict().items()}

    def set_weights(self, weights: Weights) -> None:
        self.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})


class ValueNetwork(StudentNetwork):
    """The value of an action, which is in the units of `targets`. A continuous one joins the features."""

    def __init__(self, architecture: Architecture) -> None:
        actions = actions_of(architecture.action_space)
        continuous = isinstance(actions, ContinuousActions)
        super().__init__(architecture, *((1, actions.size) if continuous else ()))
        self.takes_actions = continuous

    def value(self, inputs: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        if self.takes_actions:
            return self.weigh(self.features(inputs), actions)
        return self(inputs).gather(1, actions[:, None])[:, 0]

    def weigh(self, features: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        """As `value`, but from features, and with discrete actions as probabilities."""
        if self.takes_actions:
            return self.head(torch.cat((features, actions), 1))[:, 0]
        return (self.head(features) * actions).sum(1)


class StudentPolicy(nn.Module):
    """From observations to actions in one graph. Spaces other than Box come flattened."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.network = StudentNetwork(architecture)
        self._shape = Observations(architecture.observation_space).shape
        self._actions = actions_of(architecture.action_space)
        if isinstance(self._actions, ContinuousActions):
            for name in ("centre", "half_range", "low", "high"):
                self.register_buffer(name, torch.tensor(getattr(self._actions, name), dtype=torch.float32))

    def forward(self, observation: torch.Tensor) -> torch.Tensor:
        outputs = self.network(observation.reshape(-1, *self._shape))
        if isinstance(self._actions, DiscreteActions):
            return outputs.argmax(1) + self._actions.start
        centre, half_range, low, high = map(self.get_buffer, ("centre", "half_range", "low", "high"))
        actions = centre + half_range * self.network.squash(outputs)
        return torch.minimum(torch.maximum(actions, low), high).reshape(-1, *self._actions.shape)
