"""Handle Box actions, which are continuous."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.settings.sections import ThresholdSettings
from adapmen_ray.spaces.heads.base import UNKNOWN_UNIT, ActionHead, BadAnswerError, Mistake, outside, read_numbers
from adapmen_ray.transfers import Array, as_type, constant, namespace_of

if TYPE_CHECKING:
    from torch import Generator, Tensor

_FLATTEST = 5  # Past this, tanh's slope is lost in float32's rounding.


def root_kl(difference: Array, deviation: Array) -> Array:
    """Return √KL between Gaussians of equal deviation whose means differ by `difference`.

    It bounds a TV, so it is capped at 1.
    """
    xp = namespace_of(difference)
    return xp.sqrt(xp.square(difference / deviation).sum(1) / 2).clip(max=1)


class BoxHead(ActionHead):
    """With this head, the network works in [-1, 1] where the action is bounded, and in its own units elsewhere."""

    is_metric = True
    _has_units = True  # A head that an earlier release pickled has no value of its own.

    def __init__(self, space: spaces.Box) -> None:
        self.space, self.shape, self.dtype = space, space.shape, np.dtype(space.dtype)
        self.size = math.prod(space.shape)
        self.low, self.high = space.low.ravel(), space.high.ravel()
        self.bounded = (np.abs([self.low, self.high], dtype=np.float64) < 1e30).all(0) & (self.low < self.high)
        low, high = np.where(self.bounded, self.low, -1), np.where(self.bounded, self.high, 1)
        self.centre = ((high + low) / 2).astype(np.float32)
        self.half_range = ((high - low) / 2).astype(np.float32)
        self.has_unbounded = not self.bounded.all()
        self.set_units(np.ones(self.size, np.float32))

    def decode(self, outputs: Array) -> Array:
        return self.clip(self._unscaled(self.predict(outputs)))

    def predict(self, outputs: Array) -> Array:
        xp = namespace_of(outputs)
        if not self.has_unbounded:
            return xp.tanh(outputs)
        return xp.where(constant(self.bounded, outputs) != 0, xp.tanh(outputs), outputs)

    def _unscaled(self, targets: Array) -> Array:
        return constant(self.centre, targets) + constant(self.half_range, targets) * targets

    def clip(self, actions: Array) -> Array:
        return as_type(self._within_bounds(actions), self.dtype)

    def _within_bounds(self, actions: Array) -> Array:
        xp, flat = namespace_of(actions), actions.reshape(-1, self.size)
        flat = xp.minimum(xp.maximum(flat, constant(self.low, flat)), constant(self.high, flat))
        return flat if len(self.shape) == 1 else flat.reshape(-1, *self.shape)

    def targets(self, actions: Array) -> Array:
        offsets = actions.reshape(-1, self.size) - constant(self.centre, actions)
        return as_type(offsets / constant(self.half_range, actions), np.float32)

    def from_policy(self, outputs: Array) -> Array:
        return self.clip(outputs)

    def unbounded_numbers(self, actions: np.ndarray) -> np.ndarray:
        return np.where(self.bounded, 0.5, self.targets(actions))

    @property
    def continuous(self) -> np.ndarray:
        return np.ones(self.size, bool)

    def set_units(self, units: np.ndarray) -> None:
        self._units, self._has_units = units, bool((units != 1).any())
        self._largest_miss = np.where(units > UNKNOWN_UNIT, np.inf, 1).astype(np.float32)

    @property
    def _output_units(self) -> np.ndarray:
        """Return the scale of exploration, which spans the bounds where there are any."""
        return np.where(self.bounded, np.float32(1), self._units)

    def _misses(self, differences: Array) -> Array:
        """Convert differences between targets into half-ranges, or into the units that the labels have shown."""
        if not self._has_units:
            return differences
        largest = constant(self._largest_miss, differences)
        return self._in_units(differences).clip(-largest, largest)

    def _in_units(self, values: Array) -> Array:
        return values / constant(self._units, values) if self._has_units else values

    def read_actions(self, answer: Any, count: int) -> np.ndarray:
        actions = read_numbers(answer, (count, *self.shape))
        if not np.isfinite(actions).all():
            raise outside(actions, self.space)
        return self.clip(actions)

    def read_distribution(self, answer: Any, count: int) -> Any:
        mean_and_deviation = read_numbers(answer, (2, count, *self.shape))
        if not (np.isfinite(mean_and_deviation).all() and (mean_and_deviation[1] > 0).all()):
            raise BadAnswerError("is not valid: it must give finite means and positive deviations")
        return tuple(mean_and_deviation)

    def beliefs(self, outputs: np.ndarray) -> np.ndarray:
        return self.targets(self.decode(outputs)) / self._units

    def distance(self, outputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._misses(self.targets(self.decode(outputs)) - targets), axis=1)

    def divergence(self, outputs: Array, actions: Array, distribution: Any, spread: float) -> Array:
        own = self.targets(self.decode(outputs))
        if distribution is None:
            return root_kl(self._misses(self.targets(actions) - own), spread)
        mean, deviation = distribution
        return root_kl(self.targets(mean) - own, deviation.reshape(-1, self.size) / self.half_range)

    def separation(self, first: Array, second: Array) -> Array:
        xp, differences = namespace_of(first), (first - second).reshape(-1, self.size)
        return xp.sqrt(xp.square(self._misses(differences / constant(self.half_range, first))).sum(1))

    def explore(self, outputs: np.ndarray, noise: float, generator: np.random.Generator) -> np.ndarray:
        return outputs + self._output_units * generator.normal(0, noise, outputs.shape)

    def random_outputs(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return self._output_units * np.arctanh(generator.uniform(-0.999, 0.999, (count, self.size)))

    def draw_mistake(self, generator: np.random.Generator) -> Mistake:
        """Draw a fixed offset, whose size is anything from slight to the whole range."""
        offset = generator.normal(size=self.size) * self.half_range * np.exp(generator.uniform(np.log(0.1), 0))
        return lambda actions: self.clip(actions.reshape(-1, self.size) + offset)

    def loss(self, outputs: "Tensor", targets: "Tensor", huber: float | None) -> "Tensor":
        from torch.nn import functional

        predicted, targets = self._in_units(self.predict(outputs)), self._in_units(targets)
        if huber is None:
            return functional.mse_loss(predicted, targets)
        return functional.smooth_l1_loss(predicted, targets, beta=huber)

    def unsaturated(self, outputs: "Tensor", targets: "Tensor") -> "Tensor":
        fixed = outputs.detach()
        held = fixed.clamp(-_FLATTEST, _FLATTEST)
        # A target at the bound would otherwise push its output on for ever, until the gradients swamp Adam.
        has_arrived = (held != fixed) & (targets * fixed.sign() >= math.tanh(_FLATTEST))
        steep = held + (outputs - fixed).masked_fill(has_arrived, 0) / (1 - held.tanh().square())
        return steep.where(constant(self.bounded, outputs).bool(), outputs) if self.has_unbounded else steep

    def errors(self, outputs: "Tensor", targets: "Tensor", settings: ThresholdSettings) -> np.ndarray:
        difference = (self.predict(outputs) - targets).cpu().numpy() / self._units
        return root_kl(difference, settings.spread) if settings.error == "kl" else np.square(difference).mean(1)

    def to_actions(self, targets: "Tensor") -> Any:
        return self._within_bounds(self._unscaled(targets))

    def send_constants(self, like: "Tensor") -> None:
        for values in (self._units, self._output_units, self.bounded):
            constant(values, like)

    def relax(self, outputs: "Tensor", noise: float, generator: "Generator") -> "Tensor":
        offsets = outputs.new_empty(outputs.shape).normal_(0, noise, generator=generator)
        return self.predict(outputs + offsets * constant(self._output_units, outputs))


class IntegerBoxHead(BoxHead):
    """This head treats a Box of integers as continuous, and rounds. Only the environment gets the integer type."""

    def __init__(self, space: spaces.Box) -> None:
        bounds = np.array([space.low, space.high], np.float64)
        # Gymnasium turns an infinite bound into the type's limit.
        low, high = np.where(np.abs(bounds) < np.iinfo(np.int32).max, bounds, np.copysign(np.inf, bounds))
        super().__init__(spaces.Box(np.asarray(low), np.asarray(high), dtype=np.float64))
        self.space = space

    def clip(self, actions: Array) -> Array:
        return super().clip(actions).round()

    def unpack(self, actions: Array) -> Any:
        return as_type(actions, self.space.dtype)

    def each(self, actions: np.ndarray) -> Any:
        return self.unpack(actions)

    def to_actions(self, targets: "Tensor") -> Any:
        return super().to_actions(targets).round().long()
