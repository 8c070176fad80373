"""Define the student, once: a torch network from the columns of an observation to raw outputs."""

from collections.abc import Callable, Iterable
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from adapmen_ray.spaces.heads.base import UNKNOWN_UNIT
from adapmen_ray.spaces.layout import Inputs
from adapmen_ray.students.action_map import NEARLY_ONE, ActionMap
from adapmen_ray.students.architecture import ACTION_SCALE, Architecture
from adapmen_ray.students.encoders import ImageEncoder, TensorInputs, VectorEncoder, encoders_for, side_by_side
from adapmen_ray.students.graph import Weights
from adapmen_ray.students.normalizer import ActionNormalizer
from adapmen_ray.transfers import to_device, to_host

_FIRST_ENCODER = "encoders.0."
_LARGEST_ACTION = 100  # As an input, in half-ranges.


class Network(nn.Module):
    """A Network offers what a trainer needs of any network, ours or the user's."""

    action_scale: torch.Tensor
    action_gain: torch.Tensor  # These six are those of an ActionMap.
    action_bias: torch.Tensor
    action_reach: torch.Tensor
    action_bound: torch.Tensor
    action_shortcut: torch.Tensor
    action_offset: torch.Tensor
    scales_actions = centres_actions = False
    dropout_masks: tuple[torch.Tensor, ...] = ()  # In training, a factor for each hidden layer, row and unit.

    def add_action_scale(self, architecture: Architecture) -> None:
        if architecture.scale_actions:
            head = architecture.head
            (normalizer := ActionNormalizer(head)).add(np.zeros((1, *head.shape), head.dtype))
            self.register_buffer(ACTION_SCALE, torch.from_numpy(normalizer.scale()))
            self.scales_actions = True

    def scaled(self, actions: torch.Tensor) -> torch.Tensor:
        return (
            (actions * self.action_scale).clamp(-_LARGEST_ACTION, _LARGEST_ACTION) if self.scales_actions else actions
        )

    def add_action_map(self, architecture: Architecture) -> None:
        if architecture.centre_actions:
            head, layout, self.centres_actions = architecture.head, architecture.input_layout, True
            zeros, inputs = np.zeros(head.size), len(layout.vector_ranges()) if layout.vectors else 0
            deviations = np.where(head.squashed, 1, UNKNOWN_UNIT) / 2
            first = ActionMap.of(head, zeros, deviations, np.zeros((head.size, inputs)), zeros, zeros)
            for name, values in first.weights().items():
                self.register_buffer(name, torch.from_numpy(values))

    def unscaled(self, layers: torch.Tensor, vectors: torch.Tensor | None) -> torch.Tensor:
        """Turn what the layers give into the head's outputs. `vectors` are any standardised inputs."""
        if not self.centres_actions:
            return layers / self.action_scale if self.scales_actions else layers
        outputs = layers * self.action_gain + self.action_bias
        if vectors is None:
            return outputs
        if not outputs.requires_grad or torch.jit.is_tracing():
            return self._with_shortcut(outputs, vectors)
        fixed = outputs.detach()  # The gradient goes around, so that an action beyond its bounds can come back.
        return self._with_shortcut(fixed, vectors) + (outputs - fixed)

    def _with_shortcut(self, outputs: torch.Tensor, vectors: torch.Tensor) -> torch.Tensor:
        linear = functional.linear(vectors, self.action_shortcut, self.action_offset)
        actions = (outputs / self.action_reach).tanh() * self.action_reach + linear
        shares = (actions / self.action_bound).clamp(-NEARLY_ONE, NEARLY_ONE)
        return shares.atanh() * self.action_bound

    def step(self, inputs: TensorInputs) -> tuple[torch.Tensor, ...]:
        """Return what the network's graph gives: the outputs, and then the next state if there is one."""
        return (self(inputs),)

    def set_normalisation(self, mean: np.ndarray, scale: np.ndarray) -> None:
        for encoder in self.modules():
            if isinstance(encoder, VectorEncoder):
                encoder.mean.copy_(torch.from_numpy(mean))
                encoder.scale.copy_(torch.from_numpy(scale))

    def normalisation(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the scale of the vector inputs, which may be none."""
        for encoder in self.modules():
            if isinstance(encoder, VectorEncoder):
                return to_host((encoder.mean, encoder.scale))
        return np.zeros(0), np.zeros(0)

    def set_action_map(self, action_map: ActionMap) -> None:
        for name, values in to_device(action_map.weights(), self.action_gain.device).items():
            self.get_buffer(name).copy_(values)

    def image_encoders(self) -> list[ImageEncoder]:
        return [each for each in self.modules() if isinstance(each, ImageEncoder)]

    def set_change_scale(self, deviations: np.ndarray) -> None:
        """Set the scale of each vector input's change from step to step. Only a network with memory uses it."""

    def shrink_inputs(self, amount: float | torch.Tensor) -> None:
        """Take a step of the group lasso on the first layer, if the network has one that suits it."""

    def infer(self, inputs: Inputs) -> np.ndarray:
        device = next(self.parameters()).device
        with torch.inference_mode():
            return self({name: torch.tensor(values, device=device) for name, values in inputs.items()}).cpu().numpy()

    def weights(self) -> Weights:
        return {name: values.copy() for name, values in to_host(self.state_dict()).items()}

    def set_weights(self, weights: Weights) -> None:
        self.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})


class StudentNetwork(Network):
    """A StudentNetwork has an encoder for each kind of input, followed by dense layers."""

    takes_batch_norm = True
    is_smooth = False

    def __init__(self, architecture: Architecture, outputs: int | None = None, extra_inputs: int = 0) -> None:
        """Build the layers. A value network passes its own number of `outputs`, and an action as `extra_inputs`."""
        super().__init__()
        encoders = encoders_for(architecture)
        self.encoders, self.is_smooth = nn.ModuleList(encoders), architecture.smooth
        self._vector_width = encoders[0].width if architecture.input_layout.vectors else 0
        features = sum(encoder.width for encoder in encoders)
        widths = (features + extra_inputs, *architecture.hidden, outputs or architecture.head.size)
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        has_norms = architecture.batch_norm and self.takes_batch_norm
        self.norms = nn.ModuleList(map(nn.BatchNorm1d, architecture.hidden if has_norms else ()))
        self.register_state_dict_post_hook(_to_stored_names)
        self.register_load_state_dict_pre_hook(_from_stored_names)

    def forward(self, inputs: TensorInputs) -> torch.Tensor:
        features = self.features(inputs)
        vectors = features[:, : self.action_shortcut.shape[1]] if self.centres_actions and self._vector_width else None
        return self.unscaled(self.dense(features), vectors)

    def features(self, inputs: TensorInputs) -> torch.Tensor:
        return side_by_side([encoder(inputs) for encoder in self.encoders])

    def dense(self, values: torch.Tensor) -> torch.Tensor:
        masks = [mask for mask in self.dropout_masks if self.training and len(mask) == len(values)]
        return through(self.layers, values, self.norms, masks, functional.silu if self.is_smooth else torch.relu_)

    @torch.no_grad()
    def substitute_inputs(self, features: slice, weights: np.ndarray, offsets: np.ndarray) -> None:
        """Adapt the first layer to features that have changed, where the old are about `new @ weights + offsets`."""
        weight, bias, *_ = self.layers.parameters()
        bias.add_(weight[:, features] @ weight.new_tensor(offsets))
        weight[:, features] = weight[:, features] @ weight.new_tensor(weights.T)

    @torch.no_grad()
    def shrink_inputs(self, amount: float | torch.Tensor) -> None:
        if self._vector_width:
            shrink_columns([next(self.layers.parameters())[:, : self._vector_width]], amount)


class ValueNetwork(StudentNetwork):
    """A ValueNetwork values an action, with an output for each action or with the action as an extra input."""

    takes_batch_norm = False  # Its losses compare one batch with another.

    def __init__(self, architecture: Architecture) -> None:
        head = architecture.head
        if head.has_q_table:
            super().__init__(architecture)
        else:
            super().__init__(architecture, outputs=1, extra_inputs=head.size)
        self._head = head
        self.add_action_scale(architecture)

    def value(self, inputs: TensorInputs, targets: torch.Tensor) -> torch.Tensor:
        return self.weigh(self.features(inputs), self._head.embed(targets))

    def weigh(self, features: torch.Tensor, embedded_actions: torch.Tensor) -> torch.Tensor:
        if self._head.has_q_table:
            return (self.dense(features) * embedded_actions).sum(1)
        return self.dense(torch.cat((features, self.scaled(embedded_actions)), 1))[:, 0]


def through(
    layers: nn.ModuleList,
    values: torch.Tensor,
    norms: Iterable[nn.Module] = (),
    masks: Iterable[torch.Tensor] = (),
    activation: Callable[[torch.Tensor], torch.Tensor] = torch.relu_,
) -> torch.Tensor:
    *hidden, last = layers
    for layer, norm, mask in zip_longest(hidden, norms, masks):
        values = activation(layer(values) if norm is None else norm(layer(values)))
        values = values if mask is None else values * mask
    return last(values)


def shrink_columns(weights: list[torch.Tensor], amount: float | torch.Tensor) -> None:
    """Shrink all the weights of each input together, so that inputs which only help to memorise are dropped."""
    first, *others = (weight.square().sum(0) for weight in weights)
    factors = (1 - amount * sum(others, first).clamp(min=1e-18).rsqrt()).clamp(min=0)
    for weight in weights:
        weight *= factors


def stored_name(name: str) -> str:
    """Return a weight's name in files and in `get_weights`, where the first encoder's weights have no prefix."""
    return name.removeprefix(_FIRST_ENCODER)


def _to_stored_names(network: StudentNetwork, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for name in network.encoders[0].state_dict():
        state[prefix + name] = state.pop(prefix + _FIRST_ENCODER + name)


def _from_stored_names(network: StudentNetwork, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for name in network.encoders[0].state_dict():
        if prefix + name in state:
            state[prefix + _FIRST_ENCODER + name] = state.pop(prefix + name)
