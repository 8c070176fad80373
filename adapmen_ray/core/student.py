"""The student as it runs: in rollouts, in evaluation and in the user's hands."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.core.spaces import DiscreteActions, Observations, actions_of

Weights = dict[str, np.ndarray]
CONVOLUTIONS = ((16, 8, 4), (32, 4, 2))  # The paper's filters, kernel sides and strides.


@dataclass(frozen=True)
class Architecture:
    observation_space: spaces.Space[Any]
    action_space: spaces.Space[Any]
    hidden: tuple[int, ...]


class Student:
    """A trained policy. `student(observation)` gives one action, and `student.act(observations)` a batch."""

    def __init__(self, architecture: Architecture, weights: Weights) -> None:
        self.observation_space = architecture.observation_space
        self.action_space = architecture.action_space
        self._observations = Observations(architecture.observation_space)
        self._actions = actions_of(architecture.action_space)
        self._made_from = architecture, weights
        self._forward = forward_pass(architecture, weights)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._made_from  # So that it can be sent to another process.

    def __call__(self, observation: Any) -> Any:
        action = self.act(self._observations.stack([observation]))[0]
        return int(action) if isinstance(self._actions, DiscreteActions) else action

    def act(self, observations: Any) -> np.ndarray:
        shape = self.observation_space.shape
        if isinstance(self.observation_space, spaces.Box) and np.shape(observations)[1:] != shape:
            raise ValueError(
                f"The student takes observations of shape {shape}, not {np.shape(observations)[1:]}. "
                "Give student(observation) one observation, or student.act(observations) a batch."
            )
        return self._actions.decode(self._forward(self._observations.encode(observations)))


def forward_pass(architecture: Architecture, weights: Weights) -> Callable[[np.ndarray], np.ndarray]:
    """From encoded observations to the network's raw outputs."""
    # At a rollout's batch sizes NumPy and ONNX Runtime are quicker than torch, whose threads would also fight NumPy's.
    features = _features(Observations(architecture.observation_space), weights)
    *hidden, (last_weight, last_bias) = [
        (np.ascontiguousarray(weights[f"layers.{index}.weight"].T), weights[f"layers.{index}.bias"][None])
        for index in range(len(architecture.hidden) + 1)
    ]
    zero = np.zeros((), np.float32)

    def forward(inputs: np.ndarray) -> np.ndarray:
        values = features(inputs)
        for weight, bias in hidden:
            values = values.dot(weight)
            values += bias
            np.maximum(values, zero, out=values)
        values = values.dot(last_weight)
        values += last_bias
        return values

    return forward


def _features(observations: Observations, weights: Weights) -> Callable[[np.ndarray], np.ndarray]:
    if not observations.is_image:
        mean, scale = weights["mean"][None], weights["scale"][None]
        return lambda inputs: (inputs - mean) / scale
    from adapmen_ray.core.onnx_runtime import convolutions

    (weight, bias, stride), second = convolution_stages(observations, weights)
    convolve = convolutions([(weight / 255, bias, stride), second])
    return (lambda frames: convolve(frames.transpose(0, 3, 1, 2))) if observations.channels_last else convolve


def convolution_stages(observations: Observations, weights: Weights) -> list[tuple[np.ndarray, np.ndarray, int]]:
    """The weight, bias and stride of each of an image student's convolutions."""
    stages, channels = [], observations.shape[2 if observations.channels_last else 0]
    for index, (filters, side, stride) in enumerate(CONVOLUTIONS):
        weight, bias = (
            np.asarray(weights[f"convolutions.{2 * index}.{part}"], np.float32) for part in ("weight", "bias")
        )
        if (weight.shape, bias.shape) != ((filters, channels, side, side), (filters,)):
            raise ValueError(f"a convolution has the shape {weight.shape}")
        stages.append((weight, bias, stride))
        channels = filters
    return stages
