"""Lay out the columns that hold an observation in labels, in the buffer and at a network's input."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError, suggestion
from adapmen_ray.spaces.nesting import KeyPath, follow, leaves_of, parts_of
from adapmen_ray.spaces.nesting import nest as nest
from adapmen_ray.spaces.observations import Observations
from adapmen_ray.transfers import Array, as_type, namespace_of

OBSERVATION = "observation"
STATE, NEXT_STATE = "state", "next_state"  # Of a student with memory, before a step and after it.
Inputs = dict[str, np.ndarray]  # A batch, by column.


def name_of(prefix: str, path: KeyPath) -> str:
    return "/".join([prefix, *map(str, path)])


def select_keys(space: spaces.Space[Any], keys: Sequence[str] | None) -> spaces.Space[Any]:
    """Return the part of a Dict or Tuple that `student.keys` names, as a Dict in the space's own order."""
    if keys is None:
        return space
    known = [str(key) for key, _ in parts_of(space)]
    if not known:
        raise AdapMenError(
            f"student.keys needs a Dict or Tuple observation, and this one is {space}. Drop the setting."
        )
    for key in keys:
        if key not in known:
            raise AdapMenError(
                f"student.keys names '{key}', which the observation lacks.{suggestion(key, known)} "
                f"Choose from {', '.join(known)}."
            )
    return spaces.Dict([(key, part) for key, part in parts_of(space) if str(key) in keys])


class Layout:
    """A Layout maps observations to columns.

    A Dict or Tuple with an image has a column for each part. Any other observation has one column.
    """

    def __init__(self, space: spaces.Space[Any], flatten: bool = False, image_kinds: str = "") -> None:
        """Lay out the space. `flatten` gives one column even where there are images."""
        self.space, self._whole = space, Observations(space, image_kinds)
        self.stack = self._whole.stack
        self.leaves = {path: Observations(leaf, image_kinds) for path, leaf in leaves_of(space)}
        has_images = any(leaf.is_image for leaf in self.leaves.values())
        self.is_split = has_images and not flatten and not self._whole.is_box
        self.columns = {OBSERVATION: self._whole}
        if self.is_split:
            self.columns = {name_of(OBSERVATION, path): leaf for path, leaf in self.leaves.items()}
        self.images = [name for name, column in self.columns.items() if column.is_image]
        self.vectors = [name for name, column in self.columns.items() if not column.is_image]

    def encode(self, batch: Any) -> Inputs:
        """Return a batch of observations as columns. Keys that the space lacks are ignored. Boxes may be tensors."""
        if self._whole.is_box:
            return {OBSERVATION: self._whole.encode(batch)}
        return self._join({path: leaf.encode(follow(batch, path)) for path, leaf in self.leaves.items()})

    def convert(self, rows: Mapping[str, np.ndarray], source: "Layout", prefix: str = "") -> Inputs:
        """Convert rows from the layout `source`, whose space contains this one, into this layout.

        `prefix` picks columns such as `next_...`.
        """
        if source is self:
            return {name: rows[prefix + name] for name in self.columns}
        return self._join(source.split({name: rows[prefix + name] for name in source.columns}))

    def split(self, inputs: Mapping[str, Any]) -> dict[KeyPath, Any]:
        """Split the columns, which may be arrays or tensors, into the values of each leaf."""
        if self.is_split or len(self.leaves) == 1:
            return dict(zip(self.leaves, (inputs[name] for name in self.columns), strict=True))
        parts, start = {}, 0
        for path, leaf in self.leaves.items():
            end = start + math.prod(leaf.shape)
            parts[path], start = inputs[OBSERVATION][:, start:end], end
        return parts

    def join(self, parts: Mapping[KeyPath, np.ndarray], rows: int) -> Inputs:
        """Join the encoded values of some leaves into columns. The other leaves are NaN, or 0 if they are bytes."""
        blanks = {
            path: np.full((rows, *leaf.shape), 0 if leaf.dtype == np.uint8 else np.nan, leaf.dtype)
            for path, leaf in self.leaves.items()
            if path not in parts
        }
        return self._join({**parts, **blanks})

    def _join(self, parts: Mapping[KeyPath, np.ndarray]) -> Inputs:
        if self.is_split or self._whole.is_box:
            return {name_of(OBSERVATION, path): _as_column(leaf, parts[path]) for path, leaf in self.leaves.items()}
        flat = [
            as_type(parts[path], np.float32).reshape(-1, math.prod(leaf.shape)) for path, leaf in self.leaves.items()
        ]
        return {OBSERVATION: namespace_of(flat[0]).concat(flat, axis=1)}

    def vector_ranges(self) -> np.ndarray:
        return np.concatenate([self.columns[name].ranges() for name in self.vectors])

    def example(self, rows: int) -> Inputs:
        """Return made-up inputs that are the same on every call."""
        generator = np.random.default_rng(0)
        return {
            name: generator.uniform(0, 255 if column.is_image else 1, (rows, *column.shape)).astype(column.dtype)
            for name, column in self.columns.items()
        }


def flat_tensor(batch: Any, paths: Iterable[KeyPath]) -> Any:
    """Join these leaves of a batch of tensors into one float32 vector for each row."""
    import torch

    parts = [(part := follow(batch, path)).reshape(len(part), -1).float() for path in paths]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _as_column(leaf: Observations, values: Array) -> Array:
    return as_type(values, leaf.dtype).reshape(-1, *leaf.shape)


def as_next(inputs: Inputs) -> Inputs:
    """Rename the columns as those of the observation that a step led to."""
    return {f"next_{name}": values for name, values in inputs.items()}
