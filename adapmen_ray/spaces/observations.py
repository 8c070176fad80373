"""Batch observations, and encode them as one array."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space as batched
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from adapmen_ray.spaces.description import describe

MIN_IMAGE_SIDE = 20  # The smallest frame that survives both convolutions.
_MOST_FLOAT_CHANNELS = 16


class Observations:
    """Observations stacks observations into a batch, and encodes a batch as images or as flat float32 vectors."""

    def __init__(self, space: spaces.Space[Any], float_images: bool = False) -> None:
        """Work out the space's encoding. Without `float_images`, only a uint8 Box counts as an image."""
        describe(space)
        self.space, sides = space, sorted(space.shape or ())
        is_frame = isinstance(space, spaces.Box) and len(sides) == 3 and sides[1] >= MIN_IMAGE_SIDE
        is_bytes = is_frame and space.dtype == np.uint8
        is_floats = is_frame and np.dtype(space.dtype).kind == "f" and sides[0] <= _MOST_FLOAT_CHANNELS
        self.is_image = is_bytes or (is_floats and float_images)
        self.is_box = isinstance(space, spaces.Box)
        self.shape: tuple[int, ...] = tuple(space.shape or ()) if self.is_image else (spaces.flatdim(space),)
        self.channels_last = self.is_image and self.shape[2] < self.shape[0]
        self.dtype = np.dtype(np.uint8 if is_bytes else np.float32)

    def encode(self, batch: Any) -> np.ndarray:
        if self.is_box:
            return np.asarray(batch, self.dtype).reshape(-1, *self.shape)
        return np.array([spaces.flatten(self.space, one) for one in self.unstack(batch)], np.float32)

    def stack(self, observations: Sequence[Any]) -> Any:
        """Stack observations into a batch, in the layout of Gymnasium's vector environments."""
        if self.is_box:
            return np.array(observations, self.space.dtype)
        return concatenate(self.space, observations, create_empty_array(self.space, len(observations)))

    def unstack(self, batch: Any) -> Any:
        return batch if isinstance(batch, np.ndarray) else iterate(batched(self.space), batch)

    def ranges(self) -> np.ndarray:
        flat = spaces.flatten_space(self.space)
        assert isinstance(flat, spaces.Box)
        return flat.high.astype(np.float64) - flat.low.astype(np.float64)
