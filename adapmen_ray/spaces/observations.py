"""Batch observations, and encode them as one array."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.description import describe
from adapmen_ray.spaces.nesting import follow, nest, parts_of
from adapmen_ray.spaces.text import as_numbers, codes_of, is_text
from adapmen_ray.transfers import as_type, is_tensor

MIN_IMAGE_SIDE = 20  # The smallest frame that survives both convolutions.
FLOATS, ANY_NUMBERS = "f", "biuf"  # NumPy's kinds of number.
_MOST_FLOAT_CHANNELS = 16


class Observations:
    """Observations stacks observations into a batch, and encodes a batch as images or as flat float32 vectors."""

    def __init__(self, space: spaces.Space[Any], image_kinds: str = "") -> None:
        """Work out the space's encoding. An image is a Box of uint8, or of one of the `image_kinds` of number."""
        describe(space)
        self.space, sides = space, sorted(space.shape or ())
        is_frame = isinstance(space, spaces.Box) and len(sides) == 3 and sides[1] >= MIN_IMAGE_SIDE
        is_bytes = is_frame and space.dtype == np.uint8
        is_other = is_frame and np.dtype(space.dtype).kind in image_kinds and sides[0] <= _MOST_FLOAT_CHANNELS
        self.is_image = is_bytes or is_other
        self.is_box = isinstance(space, spaces.Box)
        self.shape: tuple[int, ...] = tuple(space.shape or ()) if self.is_image else (width_of(space),)
        self.channels_last = self.is_image and self.shape[2] < self.shape[0]
        self.dtype = np.dtype(np.uint8 if is_bytes else np.float32)

    @cached_property
    def _parts(self) -> dict[Any, "Observations"]:
        return {key: Observations(part) for key, part in parts_of(self.space)}

    def encode(self, batch: Any) -> np.ndarray:
        if self.is_box:
            if type(batch) is np.ndarray and batch.dtype == self.dtype and batch.shape[1:] == self.shape:
                return batch
            if is_tensor(batch):
                return as_type(batch, self.dtype).reshape(-1, *self.shape)
            values = _as_bytes(batch) if self.dtype == np.uint8 else np.asarray(batch, self.dtype)
            return values.reshape(-1, *self.shape)
        if self._parts:
            parts = [part.encode(batch[key]) for key, part in self._parts.items()]
            return np.concatenate([part.reshape(len(part), -1) for part in parts], 1, dtype=np.float32)
        if is_text(self.space):
            return codes_of(batch)
        choices = np.asarray(batch).astype(np.int64).reshape(-1, *(self.space.shape or ()))
        return np.array([spaces.flatten(self.space, one) for one in choices], np.float32).reshape(-1, *self.shape)

    def stack(self, observations: Sequence[Any]) -> Any:
        """Stack observations into a batch, as Gymnasium's vector environments do. Texts are in an array of objects."""
        if self.is_box:
            return np.array(observations, self.space.dtype)
        if self._parts:
            parts = {key: part._stack_part([one[key] for one in observations]) for key, part in self._parts.items()}
            return tuple(parts.values()) if isinstance(self.space, spaces.Tuple) else parts
        return self._stack_part(observations)

    def _stack_part(self, values: Sequence[Any]) -> Any:
        if self._parts:
            return self.stack(values)
        dtype = object if is_text(self.space) else self.space.dtype
        return np.array(values, dtype).reshape(len(values), *(self.space.shape or ()))

    def unstack(self, batch: Any) -> Any:
        if not self._parts:
            return batch
        rows = zip(*(part.unstack(batch[key]) for key, part in self._parts.items()), strict=True)
        return (
            rows if isinstance(self.space, spaces.Tuple) else (dict(zip(self._parts, row, strict=True)) for row in rows)
        )

    def copy(self, batch: Any) -> Any:
        """Return a copy of the batch, whose keys are in this space's order."""
        if isinstance(batch, np.ndarray):
            return batch.copy()
        return nest(self.space, lambda path: np.array(follow(batch, path)))

    def ranges(self) -> np.ndarray:
        flat = spaces.flatten_space(as_numbers(self.space))
        assert isinstance(flat, spaces.Box)
        return flat.high.astype(np.float64) - flat.low.astype(np.float64)


def width_of(space: spaces.Space[Any]) -> int:
    """Return how many numbers an observation has, once it is flattened."""
    return spaces.flatdim(as_numbers(space))


def _as_bytes(frames: Any) -> np.ndarray:
    frames = np.asarray(frames)
    if frames.dtype == np.uint8:
        return frames
    rounded = np.rint(frames.astype(np.float32))
    if frames.size and (frames.min() < 0 or rounded.max() > 255 or (frames.max() <= 1 and (rounded != frames).any())):
        raise AdapMenError(
            f"These frames run from {frames.min():.3g} to {frames.max():.3g}, where bytes from 0 to 255 are needed. "
            "Scale them to that range."
        )
    return rounded.astype(np.uint8)
