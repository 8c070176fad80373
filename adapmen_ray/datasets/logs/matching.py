"""Match a table's columns to the leaves of an observation or action space, and give their values the leaves' forms."""

import contextlib
import io
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from PIL import Image

from adapmen_ray.datasets.doubts import Doubts, in_units_of
from adapmen_ray.datasets.logs.columns import Columns, plain
from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.description import brief
from adapmen_ray.spaces.layout import name_of
from adapmen_ray.spaces.nesting import KeyPath, leaves_of
from adapmen_ray.spaces.text import is_text

Leaves = dict[KeyPath, np.ndarray]
_JPEG, _PNG = b"\xff\xd8\xff", b"\x89PNG"


class NoSuchColumnError(AdapMenError):
    """No column has the name and the shape of what is sought."""


class Matcher:
    """A Matcher finds one role, such as `observation`, in one table.

    A leaf may go by its key alone, unless that key is among the `shared` ones, which another role has too.
    """

    def __init__(self, columns: Columns, role: str, doubts: Doubts, shared: Collection[KeyPath] = ()) -> None:
        self._columns, self._role, self._doubts, self._shared = columns, role, doubts, shared

    def find(self, space: spaces.Space[Any], needed: Collection[KeyPath]) -> Leaves:
        """Return the values of the needed leaves, and of any others that the table has beyond doubt."""
        leaves = dict(leaves_of(space))
        try:
            found = {path: self._leaf(path, leaves[path]) for path in needed}
        except AdapMenError:
            candidates = ({path: leaves[path] for path in needed}, leaves) if () not in leaves else ()
            if flat := next(filter(None, (self._flattened(each, space) for each in candidates)), None):
                return flat
            raise
        for path in leaves.keys() - found.keys():
            with contextlib.suppress(AdapMenError):
                values = Matcher(self._columns, self._role, doubts := Doubts(), self._shared)._leaf(path, leaves[path])
                found |= {} if doubts.messages else {path: values}
        return found

    def _leaf(self, path: KeyPath, leaf: spaces.Space[Any]) -> np.ndarray:
        columns, role = self._columns, name_of(self._role, path)
        if names := columns.stated(role):
            return self._read(names, path, leaf)
        stems = [name_of(stem, path) for stem in columns.stems_of(self._role)]
        if path and isinstance(path[0], str) and path not in self._shared:
            stems.append(("next_" if self._role.startswith("next_") else "") + "/".join(map(str, path)))
        for stem in stems:
            if names := columns.named(stem):
                return self._read(names, path, leaf)
            if names := columns.under(stem):
                return self._read_unnumbered(names, stem, path, leaf)
        raise NoSuchColumnError(
            f"{columns.table.name} has no column for the {self._describe(path)}. It has {columns.listing()}. "
            f"Name the right ones, as in {_setting(role)}=[a,b]"
            + (", or leave that key out of student.keys." if path and self._role == "observation" else ".")
        )

    def _read_unnumbered(self, names: list[str], stem: str, path: KeyPath, leaf: spaces.Space[Any]) -> np.ndarray:
        """Read columns such as pos_x and pos_y, whose names do not state an order."""
        values = self._read(names, path, leaf)
        endings = "".join(plain(name).removeprefix(f"{plain(stem)}_") for name in names)
        if endings not in ("x", "xy", "xyz") and (path or len(names) > 1):
            self._doubts.add(
                "guessed-columns",
                f"The {self._describe(path)} is taken from {self._columns.listing(names)} of {self._columns.table.name}"
                f", which is a guess. State the columns, in order, with {_setting(name_of(self._role, path))}=[a,b].",
            )
        return values

    def _flattened(self, leaves: dict[KeyPath, spaces.Space[Any]], space: spaces.Space[Any]) -> Leaves | None:
        """Split one vector into these leaves, or return None if there is none of that width."""
        columns = self._columns
        stated = columns.stated(self._role)
        names = stated or next(filter(None, map(columns.named, columns.stems_of(self._role))), [])
        if not names or any(map(is_text, leaves.values())):
            return None
        values = columns.numbers(names)
        # A discrete leaf is one number, or one-hot as Gymnasium flattens it.
        for width_of in (lambda leaf: math.prod(leaf.shape), spaces.flatdim):
            widths = [width_of(leaf) for leaf in leaves.values()]
            if sum(widths) == math.prod(values.shape[1:]):
                break
        else:
            return None
        if len(leaves) > 1 and not stated and isinstance(space, spaces.Dict):
            order = ", ".join("/".join(map(str, path)) for path in leaves)
            self._doubts.add(
                "guessed-columns",
                f"{columns.table.name} has the {self._role} as one vector, which is taken to be {order}. "
                f"If that order is right, set {_setting(self._role)}={plain(names[0]).rstrip('_0123456789')}. "
                "If not, name each key's part, "
                f"as in {_setting(name_of(self._role, next(iter(leaves))))}='{names[0]}[0:2]'.",
            )
        parts = np.split(values.reshape(len(values), -1), np.cumsum(widths)[:-1], 1) if widths[1:] else [values]
        pairs = zip(leaves.items(), parts, strict=True)
        return {path: self._shaped(part, names, path, leaf) for (path, leaf), part in pairs}

    def _read(self, names: Sequence[str], path: KeyPath, leaf: spaces.Space[Any]) -> np.ndarray:
        first = self._columns.labels(names[0]) if is_text(leaf) else self._columns.raw(names[0])
        if is_text(leaf) and len(names) == 1 and first.size == len(first):
            texts = [_as_text(each) for each in first.ravel().tolist()]
            if damaged := [row for row, text in enumerate(texts) if "\ufffd" in text]:
                raise AdapMenError(
                    f"{self._columns.table.place_of(damaged[0])}: '{names[0]}' is not UTF-8. Save it so."
                )
            return np.array(texts, object)
        if len(names) == 1 and len(leaf.shape or ()) > 1 and len(first) and _file_type(first[0]):
            return self._shaped(self._decoded(first, names[0], path), names, path, leaf)
        return self._shaped(self._columns.numbers(names), names, path, leaf)

    def _decoded(self, files: np.ndarray, name: str, path: KeyPath) -> np.ndarray:
        if _file_type(files[0]) == _JPEG and self._role == "observation":
            self._doubts.add_lossy(self._columns.table.name, path)
        try:
            return np.array([Image.open(io.BytesIO(bytes(each)), formats=["JPEG", "PNG"]) for each in files])
        except (OSError, TypeError, ValueError, Image.DecompressionBombError) as error:
            raise AdapMenError(
                f"Cannot decode the frames in '{name}' of {self._columns.table.name}: {error}. Save them again."
            ) from None

    def _shaped(self, values: np.ndarray, names: Sequence[str], path: KeyPath, leaf: spaces.Space[Any]) -> np.ndarray:
        shape, given = leaf.shape or (), values.shape[1:]
        if len(shape) == len(given) == 3 and given != shape:  # Channels may be first in one, and last in the other.
            turned = (np.moveaxis(values, *axes) for axes in ((1, 3), (3, 1)))
            values = next((each for each in turned if each.shape[1:] == shape), values)
        elif math.prod(given) != math.prod(shape) and _is_one_hot(values, leaf):
            values = np.array([spaces.unflatten(leaf, row) for row in values.astype(np.int64)])
        own, wanted = ([side for side in each if side != 1] for each in (values.shape[1:], shape))
        if is_text(leaf) or math.prod(own) != math.prod(wanted) or (len(own) > 1 and wanted[1:] and own != wanted):
            raise NoSuchColumnError(
                f"In {self._columns.table.name}, a row of {self._columns.listing(names)} has the shape {given}, but "
                f"the {self._describe(path)} is {brief(leaf)}. Give a row for each step, and name the columns with "
                f"{_setting(name_of(self._role, path))}=[a,b]."
            )
        return in_units_of(values.reshape(len(values), *shape), leaf)

    def _describe(self, path: KeyPath) -> str:
        return f"{self._role}'s '{'/'.join(map(str, path))}'" if path else self._role


def _setting(role: str) -> str:
    return "data_columns." + role.replace("/", ".")


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def _file_type(value: Any) -> bytes | None:
    """Return the first bytes of an image file, if the value is one."""
    is_bytes = isinstance(value, bytes) or (
        isinstance(value, np.ndarray) and value.dtype == np.uint8 and value.ndim == 1
    )
    return next((mark for mark in (_JPEG, _PNG) if is_bytes and bytes(value[:4]).startswith(mark)), None)


def _is_one_hot(values: np.ndarray, leaf: spaces.Space[Any]) -> bool:
    if not isinstance(leaf, spaces.Discrete | spaces.MultiDiscrete) or values.shape[1:] != (spaces.flatdim(leaf),):
        return False
    return bool(np.isin(values, (0, 1)).all() and (values.sum(1) == math.prod(leaf.shape or ())).all())
