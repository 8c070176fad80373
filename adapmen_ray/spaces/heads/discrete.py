"""Handle Discrete actions, which are one choice among several."""

from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.settings.sections import ThresholdSettings
from adapmen_ray.spaces.heads.base import ActionHead, BadAnswerError, Mistake, outside, read_numbers
from adapmen_ray.transfers import Array, namespace_of

if TYPE_CHECKING:
    from torch import Generator, Tensor


def softmax(logits: Array) -> Array:
    xp = namespace_of(logits)
    odds = xp.exp(logits - xp.max(logits, axis=1, keepdims=True))
    return odds / odds.sum(1)[:, None]


class DiscreteHead(ActionHead):
    """This head takes one logit from the network for each action."""

    has_q_table = takes_masks = True

    def __init__(self, space: spaces.Discrete) -> None:
        self.space, self.size, self.start = space, int(space.n), int(space.start)
        self.shape, self.dtype = (), np.dtype(np.int64)
        self._choices = frozenset(range(self.start, self.start + self.size))

    def decode(self, outputs: Array) -> Array:
        return self.to_actions(outputs.argmax(1))

    def predict(self, outputs: Array) -> Array:
        return outputs.argmax(1)

    def to_actions(self, targets: Array) -> Any:
        return targets + self.start if self.start else targets

    def targets(self, actions: Array) -> Array:
        return actions - self.start

    def each(self, actions: np.ndarray) -> Any:
        return actions.tolist()  # Environments check a plain int faster than a NumPy one.

    def read_actions(self, answer: Any, count: int) -> np.ndarray:
        actions = read_numbers(answer, (count,))
        if not self._choices.issuperset(actions.tolist()):
            raise outside(actions, self.space)
        return actions.astype(np.int64, copy=False)

    def read_distribution(self, answer: Any, count: int) -> Any:
        probabilities = read_numbers(answer, (count, self.size))
        if not ((probabilities >= 0).all() and np.abs(probabilities.sum(1) - 1).max() < 1e-3):
            raise BadAnswerError("is not valid: it must give probabilities that add up to 1")
        return probabilities

    def beliefs(self, outputs: np.ndarray) -> np.ndarray:
        return softmax(outputs)

    def distance(self, outputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return 1 - softmax(outputs)[np.arange(len(targets)), targets]

    def divergence(self, outputs: Array, actions: Array, distribution: Any, spread: float) -> Array:
        xp = namespace_of(outputs)
        if distribution is None:
            is_chosen = xp.arange(self.size, device=outputs.device) == self.targets(actions)[:, None]
            distribution = xp.astype(is_chosen, outputs.dtype)
        return abs(distribution - softmax(outputs)).sum(1) / 2

    def explore(self, outputs: np.ndarray, noise: float, generator: np.random.Generator) -> np.ndarray:
        return outputs + generator.gumbel(size=outputs.shape)

    def draw_mistake(self, generator: np.random.Generator) -> Mistake:
        shift = generator.integers(1, max(self.size, 2))
        return lambda actions: self.start + (actions - self.start + shift) % self.size

    def loss(self, outputs: "Tensor", targets: "Tensor", huber: float | None) -> "Tensor":
        from torch.nn import functional

        return functional.cross_entropy(outputs, targets)

    def errors(self, outputs: "Tensor", targets: "Tensor", settings: ThresholdSettings) -> np.ndarray:
        return (self.predict(outputs) != targets).float().cpu().numpy()

    def embed(self, targets: "Tensor") -> "Tensor":
        from torch.nn import functional

        return functional.one_hot(targets, self.size).float()

    def relax(self, outputs: "Tensor", noise: float, generator: "Generator") -> "Tensor":
        return outputs.softmax(1)
