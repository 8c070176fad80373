"""The student as it runs: in rollouts, in evaluation and in the user's hands."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.core.spaces import DiscreteActions, Observations, actions_of

Weights = dict[str, np.ndarray]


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
        self._forward = forward_pass(architecture, weights)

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
    if Observations(architecture.observation_space).is_image:
        from adapmen_ray.core.networks import StudentNetwork

        network = StudentNetwork(architecture)
        network.set_weights(weights)
        return network.infer

    # At a rollout's batch sizes NumPy is several times faster than torch, and deployment needs no torch.
    mean, scale = weights["mean"][None], weights["scale"][None]
    *hidden, (last_weight, last_bias) = [
        (np.ascontiguousarray(weights[f"layers.{index}.weight"].T), weights[f"layers.{index}.bias"][None])
        for index in range(len(architecture.hidden) + 1)
    ]
    zero = np.zeros((), np.float32)

    def forward(inputs: np.ndarray) -> np.ndarray:
        values = inputs - mean
        values /= scale
        for weight, bias in hidden:
            values = values.dot(weight)
            values += bias
            np.maximum(values, zero, out=values)
        values = values.dot(last_weight)
        values += last_bias
        return values

    return forward
