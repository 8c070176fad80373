"""Read the numbers in an observation, and say whether two observations differ by more than rounding."""

import zlib
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.spaces.nesting import follow, leaves_of

_NOISY_LEVELS = 8  # A renderer on a GPU does not repeat exactly.
_NOISY_SHARE = 1e-4

Numbers = list[np.ndarray]


def numbers_of(observation: Any, space: spaces.Space[Any]) -> Numbers:
    """Return a copy of each part of an observation, or of a batch of them. A text becomes its checksum."""
    parts = (np.array(follow(observation, path)) for path, _ in leaves_of(space))
    return [part if part.dtype.kind in "biuf" else _checksums_of(part) for part in parts]


def _checksums_of(texts: np.ndarray) -> np.ndarray:
    return np.reshape([zlib.crc32(ascii(text).encode()) for text in texts.ravel().tolist()], texts.shape)


def differ(first: Numbers, second: Numbers) -> bool:
    return any(_differ(*pair) for pair in zip(first, second, strict=True))


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or not first.size:
        return first.shape != second.shape
    gaps = np.abs(first.astype(np.float64) - second)
    if first.dtype.kind != "f":
        return bool(gaps.max() > (_NOISY_LEVELS if first.size > 1000 and first.max() > 100 else 0))
    return bool((gaps > _NOISY_SHARE * min(np.abs(first).max(), 1) + 2 * np.spacing(np.abs(first))).any())
