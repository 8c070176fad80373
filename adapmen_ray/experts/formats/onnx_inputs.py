"""Work out which input of an ONNX graph takes what, and in which form: the observation, an action, a mask or memory."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from adapmen_ray.experts.formats.limits import Refusal
from adapmen_ray.experts.formats.vecnormalize import Shapes, Statistics
from adapmen_ray.spaces.layout import parts_of
from adapmen_ray.spaces.observations import Observations
from adapmen_ray.students.layers import run

_DTYPES = {"tensor(float)": np.float32, "tensor(double)": np.float64}


def cast(values: np.ndarray, graph_input: Any) -> np.ndarray:
    dtype = _DTYPES.get(graph_input.type) or graph_input.type.removeprefix("tensor(").removesuffix(")")
    return np.ascontiguousarray(values[:, None] if values.ndim == 1 and len(graph_input.shape) == 2 else values, dtype)


def key_named_by(graph_input: Any) -> str:
    return graph_input.name.rpartition("/")[2].removeprefix("obs_")


def _row_shape(graph_input: Any) -> tuple[int | None, ...]:
    return tuple(side if isinstance(side, int) else None for side in graph_input.shape[1:])


class _Feeder:
    """A _Feeder makes one input of the graph from the whole observation, or from one of its keys."""

    def __init__(self, graph_input: Any, key: Any, space: spaces.Space[Any]) -> None:
        self.input, self.key, self._observations = graph_input, key, Observations(space)
        wanted, shape = _row_shape(graph_input), space.shape or ()
        self._axes = None
        if len(shape) == 3 and wanted != shape:
            self._axes = next(
                (axes for axes in ((2, 0, 1), (1, 2, 0)) if wanted == tuple(shape[i] for i in axes)), None
            )
        is_countable = isinstance(space, spaces.Discrete | spaces.MultiDiscrete)
        # Stable-Baselines3's graphs make the one-hot form themselves.
        takes_indices = (
            is_countable and wanted != self._observations.shape and (wanted != (None,) or "int" in graph_input.type)
        )
        self._is_raw = self._observations.is_box or takes_indices
        self.shape = tuple(shape[i] for i in self._axes) if self._axes else shape

    def __call__(self, observations: Any, statistics: Statistics) -> np.ndarray:
        part = observations if self.key is None else observations[self.key]
        values = np.asarray(part) if self._is_raw else self._observations.encode(part)
        values = values.transpose(0, *(axis + 1 for axis in self._axes)) if self._axes else values
        return cast(run(statistics.get(self.key, ()), values), self.input)


class GraphInputs:
    """GraphInputs matches a graph's inputs, other than its state, to the observation, the action and the mask."""

    def __init__(self, inputs: list[Any], space: spaces.Space[Any]) -> None:
        keys = {str(key): key for key, _ in parts_of(space)}
        self.mask = next((each for each in inputs[1:] if "mask" in each.name.lower() and each.name not in keys), None)
        inputs = [each for each in inputs if each is not self.mask]
        parts = dict(parts_of(space))
        named = [(each, keys[name]) for each in inputs if (name := key_named_by(each)) in keys]
        is_a_vector_and_an_action = len(inputs) == 2 and _row_shape(inputs[0]) == (spaces.flatdim(space),)
        if (
            not named
            and len(inputs) > 1
            and len(parts) in (len(inputs), len(inputs) - 1)
            and not is_a_vector_and_an_action
        ):
            named = list(zip(inputs, parts, strict=False))
        self.is_in_doubt = any(key_named_by(each) not in keys for each, _ in named)
        self._feeders = [_Feeder(each, key, parts[key]) for each, key in named] or [_Feeder(inputs[0], None, space)]
        others = [each for each in inputs if all(each is not feeder.input for feeder in self._feeders)]
        if len(others) > 1:
            raise ValueError(f"nothing fits its inputs {', '.join(each.name for each in others)}")
        self.action = others[0] if others else None  # A Q takes it.
        self.takes_one_row = any(feeder.input.shape[:1] == [1] for feeder in self._feeders)

    @property
    def shapes(self) -> Shapes:
        return {feeder.key: feeder.shape for feeder in self._feeders}

    @property
    def pairing(self) -> str:
        return ", ".join(f"{feeder.input.name} takes {feeder.key}" for feeder in self._feeders)

    def feed(self, observations: Any, statistics: Statistics) -> dict[str, np.ndarray]:
        return {feeder.input.name: feeder(observations, statistics) for feeder in self._feeders}


class StatePair(NamedTuple):
    """A StatePair links an input to the output that gives its next value.

    With three axes, the batch is the middle one, as in torch, unless only the first is dynamic, as in ML-Agents.
    """

    input: Any
    output: str

    @property
    def batch_axis(self) -> int:
        shape = self.input.shape
        return int(len(shape) == 3 and (isinstance(shape[0], int) or not isinstance(shape[1], int)))

    @property
    def row_shape(self) -> list[int]:
        return [side for axis, side in enumerate(self.input.shape) if axis != self.batch_axis]


def state_pairs(session: Any) -> list[StatePair]:
    """Pair each state input with its output.

    They are matched by name (`h_in` and `h_out`, `state` and `next_state`), or else by a shape of three axes that both
    have.
    """
    outputs, pairs = {each.name: each.shape for each in session.get_outputs()[1:]}, []
    for each in session.get_inputs()[1:]:
        names = (each.name.removesuffix("_in") + "_out", f"next_{each.name}", f"new_{each.name}")
        alike = (
            name for name, shape in outputs.items() if len(shape) == len(each.shape) == 3 and shape[2] == each.shape[2]
        )
        if output := next((name for name in names if name in outputs), None) or next(alike, None):
            pairs.append(pair := StatePair(each, output))
            del outputs[output]
            if not all(isinstance(side, int) for side in pair.row_shape):
                raise Refusal(f"its state '{each.name}' has no fixed size. Export it with only the batch axis dynamic.")
    return pairs
