"""Tell which observations a deployed student may act on. A Box's bounds do not count, since real sensors pass them."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.nesting import follow, leaves_of
from adapmen_ray.spaces.text import is_text

_LARGEST = np.finfo(np.float32).max  # A larger float64 would be infinite in the network.


def valid_rows(space: spaces.Space[Any], batch: np.ndarray) -> np.ndarray:
    """Say for each row of one leaf whether its numbers are finite, and its choices are among those of the space."""
    if is_text(space) or (isinstance(space, spaces.Box) and batch.dtype.kind in "biu"):
        return np.ones(len(batch), bool)
    values = (batch if batch.dtype.kind == "f" else batch.astype(np.float64)).reshape(
        len(batch), math.prod(batch.shape[1:])
    )
    if isinstance(space, spaces.Box):
        return np.all(np.abs(values) <= _LARGEST, axis=1)
    first, counts = np.ravel(getattr(space, "start", 0)), one_hot_widths(space) or 2
    return ((values >= first) & (values - first < counts) & (values == values.round())).all(1)


def check_valid(space: spaces.Space[Any], batch: Any) -> None:
    """Refuse a batch of observations in which any row is not valid."""
    for path, leaf in leaves_of(space):
        values = np.asarray(follow(batch, path))
        if not (valid := valid_rows(leaf, values)).all():
            row = valid.argmin()
            where = (f" at {list(path)}" if path else "") + (f" in row {row}" if len(valid) > 1 else "")
            fault = "NaN or infinity" if isinstance(leaf, spaces.Box) else f"{values[row]}, which is outside {leaf}"
            raise AdapMenError(f"The observation{where} holds {fault}. The student has not acted. Check its source.")


def one_hot_widths(space: spaces.Space[Any]) -> list[int]:
    """Return the width of each one-hot group in the encoding of a leaf. A leaf that is not made of choices has none."""
    if isinstance(space, spaces.Discrete):
        return [int(space.n)]
    return space.nvec.ravel().tolist() if isinstance(space, spaces.MultiDiscrete) else []


def is_encoded_as_bits(space: spaces.Space[Any]) -> bool:
    return isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary)
