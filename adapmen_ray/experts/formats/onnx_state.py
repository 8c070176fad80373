"""Find the inputs and outputs through which an ONNX graph carries its memory."""

import math
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.experts.formats.limits import Refusal


class StatePair(NamedTuple):
    """A StatePair links an input to the output that gives its next value.

    With three axes, the batch is the middle one.
    """

    input: Any
    output: str

    @property
    def _batch_axis(self) -> int:
        return int(len(self.input.shape) == 3)

    @property
    def _row_shape(self) -> list[int]:
        return [side for axis, side in enumerate(self.input.shape) if axis != self._batch_axis]

    @property
    def size(self) -> int:
        return math.prod(self._row_shape)

    @property
    def takes_one_row(self) -> bool:
        return self.input.shape[self._batch_axis] == 1

    def from_rows(self, rows: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.moveaxis(rows.reshape(-1, *self._row_shape), 0, self._batch_axis))

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, self._batch_axis, 0).reshape(-1, self.size)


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
            if not all(isinstance(side, int) for side in pair._row_shape):
                raise Refusal(f"its state '{each.name}' has no fixed size. Export it with only the batch axis dynamic.")
    return pairs
