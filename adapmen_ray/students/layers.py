"""Hold a chain of layers as plain data, so that a student or an expert runs without the library that trained it."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import getitem, iadd, mul, truediv
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_ZERO = np.zeros((), np.float32)  # NumPy would convert a Python number anew on every call.
_HALF = np.full((), 0.5, np.float32)
SHORTCUT = "shortcut"  # This kind adds a dense layer on the standardised input of the whole chain.
_EPSILON = 1e-5  # Torch's normalising layers add this to the variance.


class Layer(NamedTuple):
    """A Layer is one operation, with its weights. In a student's graph their names stand in for them."""

    kind: str  # SHORTCUT, or a key of OPERATIONS.
    arrays: tuple[Any, ...] = ()


Layers = tuple[Layer, ...]


def layer(kind: str, *arrays: Any) -> Layer:
    return Layer(kind, tuple(np.asarray(array, np.float32, order="C") for array in arrays))


def dense(weight: np.ndarray, bias: np.ndarray) -> Layer:
    """Make a dense layer. `weight` is outputs × inputs, as torch has it."""
    return layer("dense", weight.T, bias)


def chain(layers: Sequence[Layer], activation: str) -> Layers:
    """Return the layers with the activation between each one and the next."""
    return tuple(each for linear in layers for each in (linear, layer(activation)))[:-1]


def runner(layers: Layers, operations: Mapping[str, Any] | None = None, column: str = "") -> Callable[[Any], Any]:
    """Return a function that runs the layers on a batch, in NumPy unless other `operations` are given.

    With `column`, the function takes a dict of batches, and reads that one.
    """
    if SHORTCUT in (kinds := [each.kind for each in layers]):
        place = kinds.index(SHORTCUT)
        arrays = layers[place].arrays
        branch = Layer("flatten"), Layer("standardize", arrays[:2]), Layer("dense", arrays[2:])
        before, beside = runner(layers[:place], operations, column), runner(branch, operations, column)
        after = runner(layers[place + 1 :], operations)
        return lambda values: after(before(values) + beside(values))
    steps: list[tuple[Any, Any]] = [(getitem, column)] if column else []
    for kind, arrays in layers:
        if isinstance(operation := (operations or OPERATIONS)[kind], tuple):
            # NumPy is quickest where a single row meets an operand of its own shape.
            steps += zip(operation, [each[None] if each.ndim == 1 else each for each in arrays or [_ZERO]], strict=True)
        else:
            steps.append((partial(_apply, operation), arrays))

    def run_steps(values: Any) -> Any:
        for step, operand in steps:
            values = step(values, operand)
        return values

    return run_steps


def run(layers: Layers, values: np.ndarray) -> np.ndarray:
    return runner(layers)(values) if layers else values


def are_equal(ours: Layers, theirs: Layers) -> bool:
    return len(ours) == len(theirs) and all(
        one.kind == other.kind and all(map(np.array_equal, one.arrays, other.arrays))
        for one, other in zip(ours, theirs, strict=True)
    )


def _apply(operation: Callable[..., Any], values: Any, arrays: tuple[Any, ...]) -> Any:
    return operation(values, *arrays)


def _convolve(values: np.ndarray, weight: np.ndarray, bias: np.ndarray, stride: np.ndarray) -> np.ndarray:
    patches = sliding_window_view(values, weight.shape[2:], (2, 3))[:, :, :: int(stride), :: int(stride)]
    # With the patches' positions last, NumPy copies long rows.
    columns = patches.transpose(0, 1, 4, 5, 2, 3).reshape(len(values), -1, patches[0, 0, :, :, 0, 0].size)
    sums = weight.reshape(len(weight), -1) @ columns + bias[:, None]
    return sums.reshape(len(values), len(weight), *patches.shape[2:4])


def sigmoid(values: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * values)


def _silu(values: np.ndarray) -> np.ndarray:
    half = values * _HALF
    return half + half * np.tanh(half)


def _gelu(values: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return values * ndtr(values)


def _beta_mean(values: np.ndarray) -> np.ndarray:
    """Return the mean on [-1, 1] of a Beta whose parameters are 1 + softplus of each half, as rsl_rl's are."""
    alpha, beta = np.split(np.logaddexp(values, 0) + 1, 2, 1)
    return (alpha - beta) / (alpha + beta)


def _normalize(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(1, keepdims=True)
    return centred / np.sqrt(np.square(centred).mean(1, keepdims=True) + _EPSILON)


def _batch_norm(values: Any, gain: Any, bias: Any, mean: Any, variance: Any) -> Any:
    return (values - mean) * (gain / (variance + _EPSILON) ** 0.5) + bias


def _ram_features(ram: np.ndarray, addresses: np.ndarray, *grids: np.ndarray) -> np.ndarray:
    """Return the chosen bytes, their bits, and grids on which each object marks the cells around its position."""
    chosen = ram[:, addresses.astype(np.intp)]
    features = [chosen / 128 - 1, np.unpackbits(chosen.astype(np.uint8), axis=1) * np.float32(0.5)]
    for to_cells, sides in zip(grids[::2], grids[1::2], strict=True):
        across, down = (
            np.maximum(1 - np.abs((ram @ axis[:-1] + axis[-1])[..., None] - np.arange(side, dtype=np.float32)), 0)
            for axis, side in zip(to_cells, sides, strict=True)
        )
        features.append(3 * (across.transpose(0, 2, 1) @ down).reshape(len(ram), -1))
    return np.concatenate(features, axis=1)


# An operation is one function of the values and all the arrays. The commonest are instead a compiled function for each
# array, since a call in Python takes as long as a small layer does.
OPERATIONS: dict[str, Any] = {
    "dense": (np.ndarray.dot, np.add),
    "standardize": (np.subtract, np.divide),
    "rescale": (mul, iadd),
    "divide": (truediv,),
    "multiply": (mul,),
    "clip": (np.maximum, np.minimum),
    "relu": (np.maximum,),
    "convolution": _convolve,
    "mix_channels": lambda values, weight: _convolve(values, weight, _ZERO[None], _ZERO + 1),
    "normalize": _normalize,
    "batch_norm": _batch_norm,
    "ram_features": _ram_features,
    "to_float": lambda values: np.asarray(values, np.float32),
    "flatten": lambda values: values.reshape(len(values), -1),
    "channels_first": lambda values: values.transpose(0, 3, 1, 2),
    "tanh_where": lambda values, mask: np.where(mask, np.tanh(values), values),
    "first_half": lambda values: values[:, : values.shape[1] // 2],
    "beta_mean": _beta_mean,
    "identity": lambda values: values,
    "softsign": lambda values: values / (1 + np.abs(values)),
    "tanh": np.tanh,
    "atanh": np.arctanh,
    "sigmoid": sigmoid,
    "leakyrelu": lambda values: np.maximum(values, 0.01 * values),
    "elu": lambda values: np.maximum(values, 0) + np.expm1(np.minimum(values, 0)),
    "selu": lambda values: 1.050701 * (np.maximum(values, 0) + 1.6732632 * np.expm1(np.minimum(values, 0))),
    "silu": _silu,
    "gelu": _gelu,
    "softplus": lambda values: np.logaddexp(values, 0),
    "mish": lambda values: values * np.tanh(np.logaddexp(values, 0)),
}
ACTIVATIONS = ("relu", "tanh", "sigmoid", "leakyrelu", "elu", "selu", "silu", "gelu", "softplus", "mish", "softsign")
