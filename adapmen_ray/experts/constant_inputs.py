"""Handle inputs that were constant in a model's training. Its normalisation blows up any change in them."""

import numpy as np

from adapmen_ray import findings
from adapmen_ray.experts.layers import Layers, layer

_LARGEST_DEVIATION = 1.5e-4  # VecNormalize's epsilon alone gives 1e-4.
_MOVED = 100  # In deviations.


class ConstantInputs:
    """ConstantInputs watches the inputs that were constant in training, and warns once if any of them moves."""

    def __init__(self, places: np.ndarray, values: np.ndarray) -> None:
        self._places, self._values, self._has_warned = places, values, False

    @classmethod
    def of(cls, normalising: Layers) -> "ConstantInputs | None":
        mean, deviation = normalising[0].arrays if normalising else np.ones((2, 0))
        (places,) = (deviation.ravel() < _LARGEST_DEVIATION).nonzero()
        return cls(places, mean.ravel()[places]) if len(places) else None

    def watch(self, name: str, inputs: np.ndarray) -> None:
        if self._has_warned:
            return
        moves = np.abs(inputs.reshape(len(inputs), -1)[:, self._places] - self._values).max(0)
        if len(moved := self._places[moves > _MOVED * _LARGEST_DEVIATION]):
            self._has_warned = True
            findings.warn(
                "constant-inputs-move",
                f"The inputs {np.array2string(moved, threshold=6)} were constant when {name} was trained, and move "
                "here, so it may act badly. expert_hold_constants=true shows it the values that it knows, and =false "
                "ends this warning.",
            )


def holding_constants(normalising: Layers) -> Layers:
    is_moving = normalising[0].arrays[1] >= _LARGEST_DEVIATION
    return *normalising, layer("rescale", is_moving, 0)
