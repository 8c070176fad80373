"""Handle MultiBinary actions, which are switches that are each on or off."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.settings.sections import ThresholdSettings
from adapmen_ray.spaces.heads.base import ActionHead, BadAnswerError, Mistake, any_of, outside, read_numbers
from adapmen_ray.transfers import Array, as_type, namespace_of

if TYPE_CHECKING:
    from torch import Generator, Tensor


class MultiBinaryHead(ActionHead):
    """This head takes one logit from the network for each switch."""

    def __init__(self, space: spaces.MultiBinary) -> None:
        self.space, self.shape, self.dtype = space, space.shape, np.dtype(np.int8)
        self.size = math.prod(space.shape)

    def decode(self, outputs: Array) -> Array:
        return self.to_actions(self.predict(outputs))

    def predict(self, outputs: Array) -> Array:
        return as_type(outputs > 0, np.float32)

    def to_actions(self, targets: Array) -> Any:
        return as_type(targets.reshape(-1, *self.shape), self.dtype)

    def targets(self, actions: Array) -> Array:
        return as_type(actions.reshape(-1, self.size), np.float32)

    def read_actions(self, answer: Any, count: int) -> np.ndarray:
        actions = read_numbers(answer, (count, *self.shape))
        if not ((actions == 0) | (actions == 1)).all():
            raise outside(actions, self.space)
        return actions.astype(self.dtype)

    def read_distribution(self, answer: Any, count: int) -> Any:
        probabilities = read_numbers(answer, (count, *self.shape)).reshape(count, self.size)
        if not ((probabilities >= 0) & (probabilities <= 1)).all():
            raise BadAnswerError("is not valid: it must give each switch a probability from 0 to 1")
        return probabilities

    def beliefs(self, outputs: Array) -> Array:
        return 0.5 + 0.5 * namespace_of(outputs).tanh(0.5 * outputs)

    def distance(self, outputs: Array, targets: Array) -> Array:
        return any_of(abs(self.beliefs(outputs) - targets))

    def divergence(self, outputs: Array, actions: Array, distribution: Any, spread: float) -> Array:
        return self.distance(outputs, self.targets(actions) if distribution is None else distribution)

    def explore(self, outputs: np.ndarray, noise: float, generator: np.random.Generator) -> np.ndarray:
        return outputs + generator.logistic(size=outputs.shape)

    def draw_mistake(self, generator: np.random.Generator) -> Mistake:
        flip = (np.arange(self.size) == generator.integers(self.size)).astype(self.dtype).reshape(self.shape)
        return lambda actions: actions ^ flip

    def loss(self, outputs: "Tensor", targets: "Tensor", huber: float | None) -> "Tensor":
        from torch.nn import functional

        return functional.binary_cross_entropy_with_logits(outputs, targets)

    def errors(self, outputs: "Tensor", targets: "Tensor", settings: ThresholdSettings) -> np.ndarray:
        return (self.predict(outputs) != targets).any(1).float().cpu().numpy()

    def relax(self, outputs: "Tensor", noise: float, generator: "Generator") -> "Tensor":
        return outputs.sigmoid()
