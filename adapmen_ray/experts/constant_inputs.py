"""Handle inputs that were constant in a model's training. Its normalisation blows up any change in them."""

from typing import Any

import numpy as np

from adapmen_ray import findings
from adapmen_ray.students.layers import Layers, layer

_LARGEST_DEVIATION = 1.5e-4  # VecNormalize's epsilon alone gives 1e-4.
_MOVED = 100  # In deviations.


class ConstantInputs:
    """ConstantInputs watches the inputs that were constant in training, and warns once if any of them moves."""

    def __init__(self, is_constant: np.ndarray, mean: np.ndarray) -> None:
        self._places, self._values, self._has_warned = is_constant.ravel().nonzero()[0], mean[is_constant], False
        self._from_the_end = self._places - mean.size  # In a stack of frames, the newest comes last.

    def watch(self, name: str, inputs: np.ndarray) -> None:
        if self._has_warned:
            return
        moves = np.abs(inputs.reshape(len(inputs), -1)[:, self._from_the_end] - self._values).max(0)
        if len(moved := self._places[moves > _MOVED * _LARGEST_DEVIATION]):
            self._has_warned = True
            findings.warn(
                "constant-inputs-move",
                f"The inputs {np.array2string(moved, threshold=6)} were constant when {name} was trained, and move "
                "here, so it may act badly. expert_hold_constants=true shows it the values that it knows, and =false "
                "ends this warning.",
            )


def treat_constants(
    statistics: dict[Any, Layers], hold: bool | None
) -> tuple[dict[Any, Layers], ConstantInputs | None]:
    """Return the normalising layers as `expert_hold_constants` wants them, and a watch if that is not set."""
    constant = {key: layers[0].arrays[1] < _LARGEST_DEVIATION for key, layers in statistics.items()}
    if hold:
        return {key: (*layers, layer("rescale", ~constant[key], 0)) for key, layers in statistics.items()}, None
    is_watched = hold is None and None in statistics and constant[None].any()
    return statistics, ConstantInputs(constant[None], statistics[None][0].arrays[0]) if is_watched else None
