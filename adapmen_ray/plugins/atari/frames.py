"""Shrink and grey a screen. The pixels are OpenCV's, bit for bit, since every Atari model was trained on those."""

import math
from functools import cache

import numpy as np

from adapmen_ray.plugins.atari import FRAME_SIDE

_LUMA = np.array([9798, 19235, 3735], np.float32) / 2**15  # With these, float32 holds every sum exactly.


def shrink(screen: np.ndarray) -> np.ndarray:
    """Average one channel over the area of each new pixel. The order of the sums decides how halves are rounded."""
    narrow = _shrink_rows(screen.T.astype(np.float32, order="C"))
    return np.rint(_shrink_rows(narrow.T)).astype(np.uint8)


def grey_of(screen: np.ndarray) -> np.ndarray:
    return (screen @ _LUMA + 0.5).astype(np.uint8)


def _shrink_rows(pixels: np.ndarray) -> np.ndarray:
    rows, shares = _overlaps(len(pixels))
    return np.einsum("orc,or->rc", pixels[rows], shares)


@cache
def _overlaps(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the old rows that each new one overlaps, and the share that each has in it."""
    edges = np.arange(FRAME_SIDE + 1) * length / FRAME_SIDE
    rows = edges[:-1].astype(int) + np.arange(math.ceil(length / FRAME_SIDE) + 1)[:, None]
    shares = (np.minimum(rows + 1, edges[1:]) - np.maximum(rows, edges[:-1])).clip(0) * FRAME_SIDE / length
    is_used = shares.any(1)
    return rows.clip(max=length - 1)[is_used], shares.astype(np.float32)[is_used]
