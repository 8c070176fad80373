"""Turn messages into the bytes of openpi's protocol, and back. The client and the server both use this module.

A message is a msgpack map. An array within it is a map of its bytes, dtype and shape. Nothing is ever unpickled.
A few bytes can stand for a huge object, so pass no value of a message to NumPy or `repr` before its size is checked.
"""

import io
import math
import re
from collections.abc import Mapping
from typing import Any

import msgpack
import numpy as np

DEFAULT_PORT = 8000
ACTIONS = "actions"  # In a reply.
MEMORY, RESET = "memory", "reset"  # These are our additions, to the metadata and to an observation.
REQUEST = "adapmen/request"  # This is ours too. A server that has it in its metadata copies it into each reply.
MOST_VALUES = 250_000  # In the lists and maps of one message. Each becomes a Python object.

_ARRAY, _SCALAR = b"__ndarray__", b"__npgeneric__"
_PLAIN_DTYPE = re.compile(r"[<>|=]?([biufSU]\d+|[mM]8(\[\w+\])?)")  # Flags, numbers, text and times.
_MOST_AXES = 32
_LIST_TAGS, _MAP_TAGS = {*range(0x90, 0xA0), 0xDC, 0xDD}, {*range(0x80, 0x90), 0xDE, 0xDF}  # From msgpack's format.


class WireError(ValueError):
    """A message does not keep to the protocol."""


def encode(message: Mapping[str, Any]) -> bytes:
    return msgpack.packb(message, default=_as_map)


def decode(frame: bytes) -> dict[Any, Any]:
    """Return the message in a frame, or raise WireError. Its arrays are read-only."""
    try:
        _check_count(frame)
        message = msgpack.unpackb(frame, object_hook=_from_map)
    except WireError:
        raise
    except Exception as error:  # The errors of msgpack and NumPy share no other base.
        raise WireError(f"it is not valid msgpack with arrays ({type(error).__name__})") from None
    if not isinstance(message, dict):
        raise WireError(f"it holds a {type(message).__name__}, and not a map")
    return message


def as_numbers(value: Any, most: int) -> np.ndarray:
    """Return a value of a message as an array of numbers. Lists are joined only if they hold at most `most`."""
    check_numbers(value, most if isinstance(value, list) else math.inf)
    try:
        return np.asarray(value)
    except ValueError:
        raise WireError("its rows differ in length") from None


def check_numbers(value: Any, most: float) -> None:
    """Raise WireError unless a value is a number, an array of numbers or lists of those, with at most `most` in all."""
    waiting, count = [value], 0
    while waiting:
        part = waiting.pop()
        if isinstance(part, list) and part:
            waiting += part
        elif isinstance(part, np.ndarray | np.generic) and part.dtype.kind in "biuf":
            count += max(part.size, 1)
        elif isinstance(part, int | float):
            count += 1
        else:
            raise WireError("it holds something other than numbers")
        if count > most:
            raise WireError(f"it holds more than {most:,} numbers")


def _check_count(frame: bytes) -> None:
    """Count the values without building any. msgpack itself limits each list, and not their total."""
    unpacker, count, read = msgpack.Unpacker(io.BytesIO(frame)), 1, 0
    while read < count:
        tag, read = frame[unpacker.tell()], read + 1
        if tag in _LIST_TAGS:
            count += unpacker.read_array_header()
        elif tag in _MAP_TAGS:
            count += 2 * unpacker.read_map_header()
        else:
            unpacker.skip()
        if count > MOST_VALUES:
            raise WireError(f"its lists and maps hold more than {MOST_VALUES:,} values, which only an array may")


def _as_map(value: Any) -> dict[bytes, Any]:
    if not isinstance(value, np.ndarray | np.generic):
        raise WireError(f"a {type(value).__name__} cannot be sent")
    dtype = _plain_dtype(value.dtype.str).str
    if isinstance(value, np.generic):
        return {_SCALAR: True, b"data": value.item(), b"dtype": dtype}
    return {_ARRAY: True, b"data": value.tobytes(), b"dtype": dtype, b"shape": value.shape}


def _from_map(fields: dict[Any, Any]) -> Any:
    if _ARRAY not in fields and _SCALAR not in fields:
        return fields
    dtype, data, shape = _plain_dtype(fields.get(b"dtype")), fields.get(b"data"), fields.get(b"shape")
    if _ARRAY not in fields:
        # NumPy takes a number given to `bytes_` as a length to allocate.
        if not isinstance(data, (str, bytes) if dtype.kind in "SU" else (int, float)):
            raise WireError(f"a scalar of dtype {dtype.str} holds a {type(data).__name__}")
        return dtype.type(data)
    is_shape = isinstance(shape, list) and all(type(side) is int and side >= 0 for side in shape)
    if not isinstance(shape, list) or not is_shape or len(shape) > _MOST_AXES or not isinstance(data, bytes):
        raise WireError("an array lacks its bytes or a valid shape")
    if math.prod(shape) * dtype.itemsize != len(data):
        raise WireError(f"an array of shape {tuple(shape)} and dtype {dtype.str} comes with {len(data)} bytes")
    return np.frombuffer(data, dtype).reshape(shape)


def _plain_dtype(name: Any) -> np.dtype[Any]:
    if not isinstance(name, str):
        raise WireError(f"a dtype is a {type(name).__name__}, and not a name")
    if not _PLAIN_DTYPE.fullmatch(name):
        raise WireError(f"the dtype {name[:40]!r} is not one of plain numbers or text")
    return np.dtype(name)
