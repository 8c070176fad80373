"""Handle actions of several parts, which the student chooses independently."""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.settings.sections import ThresholdSettings
from adapmen_ray.spaces.heads.base import ActionHead, BadAnswerError, Mistake, any_of, outside, read_numbers
from adapmen_ray.spaces.heads.discrete import DiscreteHead
from adapmen_ray.spaces.layout import KeyPath, follow, nest
from adapmen_ray.transfers import Array, as_type, namespace_of

if TYPE_CHECKING:
    from torch import Generator, Tensor


def _slices(widths: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]


def _side_by_side(parts: Sequence["Tensor"]) -> "Tensor":
    import torch

    return torch.cat([part.float() if part.dim() == 2 else part.float()[:, None] for part in parts], 1)


class _ProductHead(ActionHead):
    """This head concatenates its parts' outputs, their flattened actions, and their targets as float32."""

    def __init__(self, parts: Sequence[ActionHead]) -> None:
        self._parts = parts
        self.size, self.is_metric = sum(part.size for part in parts), any(part.is_metric for part in parts)
        self.has_unbounded = any(part.has_unbounded for part in parts)
        self._output_slices = _slices(part.size for part in parts)
        self._action_slices = _slices(math.prod(part.shape) for part in parts)
        self._width = self._action_slices[-1].stop

    def _outputs(self, outputs: Any) -> Iterator[tuple[ActionHead, Any]]:
        return zip(self._parts, (outputs[:, columns] for columns in self._output_slices), strict=True)

    def _actions(self, actions: Array) -> list[Array]:
        flat = actions.reshape(-1, self._width)
        return [
            as_type(flat[:, columns], part.dtype).reshape(-1, *part.shape)
            for part, columns in zip(self._parts, self._action_slices, strict=True)
        ]

    def _targets(self, targets: Any) -> list[Any]:
        """Split the targets, which may be an array or a tensor, into those of each part."""

        def of(part: ActionHead, values: Any) -> Any:
            return as_type(values[:, 0], np.int64) if part.has_q_table else values

        return [of(part, targets[:, columns]) for part, columns in zip(self._parts, self._action_slices, strict=True)]

    def _paired(self, outputs: Any, targets: Any) -> Iterator[tuple[ActionHead, Any, Any]]:
        for (part, own_outputs), own_targets in zip(self._outputs(outputs), self._targets(targets), strict=True):
            yield part, own_outputs, own_targets

    def _join(self, parts: Sequence[Array], dtype: Any) -> Array:
        flat = [
            values.reshape(-1, columns.stop - columns.start)
            for values, columns in zip(parts, self._action_slices, strict=True)
        ]
        return namespace_of(flat[0]).concat([as_type(values, dtype) for values in flat], axis=1)

    def _pack(self, parts: Sequence[Array]) -> Array:
        return self._join(parts, self.dtype).reshape(-1, *self.shape)

    def decode(self, outputs: Array) -> Array:
        return self._pack([part.decode(own) for part, own in self._outputs(outputs)])

    def targets(self, actions: Array) -> Array:
        pairs = zip(self._parts, self._actions(actions), strict=True)
        return self._join([part.targets(own) for part, own in pairs], np.float32)

    def unbounded_numbers(self, actions: np.ndarray) -> np.ndarray:
        pairs = zip(self._parts, self._actions(actions), strict=True)
        return np.concatenate([part.unbounded_numbers(own) for part, own in pairs], 1)

    @property
    def continuous(self) -> np.ndarray:
        return np.concatenate([part.continuous for part in self._parts])

    def set_units(self, units: np.ndarray) -> None:
        for part, own in self._outputs(units[None]):
            part.set_units(own[0])

    def beliefs(self, outputs: np.ndarray) -> np.ndarray:
        return np.concatenate([part.beliefs(own) for part, own in self._outputs(outputs)], 1)

    def distance(self, outputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.linalg.norm([part.distance(*own) for part, *own in self._paired(outputs, targets)], axis=0)

    def divergence(self, outputs: Array, actions: Array, distribution: Any, spread: float) -> Array:
        distributions = distribution or [None] * len(self._parts)
        parts = zip(self._outputs(outputs), self._actions(actions), distributions, strict=True)
        divergences = [part.divergence(own, action, given, spread) for (part, own), action, given in parts]
        return any_of(namespace_of(outputs).stack(divergences, axis=1))

    def separation(self, first: Array, second: Array) -> Array:
        parts = zip(self._parts, self._actions(first), self._actions(second), strict=True)
        return sum(part.separation(*pair) ** 2 for part, *pair in parts) ** 0.5

    def explore(self, outputs: np.ndarray, noise: float, generator: np.random.Generator) -> np.ndarray:
        return np.concatenate([part.explore(own, noise, generator) for part, own in self._outputs(outputs)], 1)

    def random_outputs(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return np.concatenate([part.random_outputs(count, generator) for part in self._parts], 1)

    def draw_mistake(self, generator: np.random.Generator) -> Mistake:
        index = int(generator.integers(len(self._parts)))
        change = self._parts[index].draw_mistake(generator)

        def mistake(actions: np.ndarray) -> np.ndarray:
            parts = self._actions(actions)
            parts[index] = change(parts[index])
            return self._pack(parts)

        return mistake

    def send_constants(self, like: "Tensor") -> None:
        for part in self._parts:
            part.send_constants(like)

    def loss(self, outputs: "Tensor", targets: "Tensor", huber: float | None) -> "Tensor":
        first, *rest = (part.loss(own, wanted, huber) for part, own, wanted in self._paired(outputs, targets))
        return sum(rest, first) / len(self._parts)

    def unsaturated(self, outputs: "Tensor", targets: "Tensor") -> "Tensor":
        import torch

        return torch.cat([part.unsaturated(*own) for part, *own in self._paired(outputs, targets)], 1)

    def errors(self, outputs: "Tensor", targets: "Tensor", settings: ThresholdSettings) -> np.ndarray:
        parts = [part.errors(own, wanted, settings) for part, own, wanted in self._paired(outputs, targets)]
        return any_of(np.minimum(np.stack(parts, 1), 1))

    def predict(self, outputs: "Tensor") -> "Tensor":
        return _side_by_side([part.predict(own) for part, own in self._outputs(outputs)])

    def embed(self, targets: "Tensor") -> "Tensor":
        return _side_by_side([part.embed(own) for part, own in zip(self._parts, self._targets(targets), strict=True)])

    def relax(self, outputs: "Tensor", noise: float, generator: "Generator") -> "Tensor":
        return _side_by_side([part.relax(own, noise, generator) for part, own in self._outputs(outputs)])


class MultiDiscreteHead(_ProductHead):
    """This head makes several choices, with one logit for each option of each."""

    takes_masks = True

    def __init__(self, space: spaces.MultiDiscrete) -> None:
        self.space, self.shape, self.dtype = space, space.shape, np.dtype(space.dtype)
        self._starts, self._counts = space.start.astype(np.int64), space.nvec.astype(np.int64)
        choices = zip(self._counts.flat, self._starts.flat, strict=True)
        super().__init__([DiscreteHead(spaces.Discrete(count, start=start)) for count, start in choices])

    def read_actions(self, answer: Any, count: int) -> np.ndarray:
        actions = read_numbers(answer, (count, *self.shape))
        indices = actions - self._starts
        if not ((indices >= 0) & (indices < self._counts) & (indices == indices.round())).all():
            raise outside(actions, self.space)
        return actions.astype(self.dtype)

    def read_distribution(self, answer: Any, count: int) -> Any:
        parts = self._outputs(read_numbers(answer, (count, self.size)))
        return tuple(part.read_distribution(own, count) for part, own in parts)

    def to_actions(self, targets: "Tensor") -> Any:
        indices = targets.long().reshape(-1, *self.shape)
        return indices + indices.new_tensor(self._starts)


class NestedHead(_ProductHead):
    """This head handles a Dict or Tuple of actions. Users see dicts and tuples, and the package one flat array."""

    def __init__(self, space: spaces.Space[Any], leaves: dict[KeyPath, ActionHead]) -> None:
        super().__init__(list(leaves.values()))
        self.space, self._leaves = space, leaves
        self.shape, self.dtype = (self._width,), np.dtype(np.float64)

    def _nest(self, parts: Iterable[Any]) -> Any:
        return nest(self.space, dict(zip(self._leaves, parts, strict=True)).__getitem__)

    def _leaves_in(self, answer: Any) -> Iterator[tuple[ActionHead, Any]]:
        for path, part in self._leaves.items():
            try:
                yield part, follow(answer, path)
            except (KeyError, IndexError, TypeError):
                raise BadAnswerError(f"gave {answer!r:.80}, which has no {list(path)}") from None

    def unpack(self, actions: Array) -> Any:
        return self._nest(part.unpack(own) for part, own in zip(self._parts, self._actions(actions), strict=True))

    def each(self, actions: np.ndarray) -> Any:
        parts = (part.each(own) for part, own in zip(self._parts, self._actions(actions), strict=True))
        return [self._nest(row) for row in zip(*parts, strict=True)]

    def copy_answer(self, answer: Any) -> Any:
        return copy.deepcopy(answer)

    def join_answers(self, answers: Sequence[Any]) -> Any:
        rows = ([own for _, own in self._leaves_in(answer)] for answer in answers)
        return self._nest(zip(*rows, strict=True))

    def read_actions(self, answer: Any, count: int) -> np.ndarray:
        return self._pack([part.read_actions(own, count) for part, own in self._leaves_in(answer)])

    def read_distribution(self, answer: Any, count: int) -> Any:
        return tuple(part.read_distribution(own, count) for part, own in self._leaves_in(answer))

    def to_actions(self, targets: "Tensor") -> Any:
        return self._nest(part.to_actions(own) for part, own in zip(self._parts, self._targets(targets), strict=True))
