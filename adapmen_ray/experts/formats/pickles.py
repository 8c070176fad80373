"""Parse pickles into inert records. Nothing that a pickle names is imported or called."""

import io
import pickle
import re
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces

from adapmen_ray.experts.formats.limits import Refusal


class Record(dict[Any, Any]):
    """A Record stands in for an object, or for the result of a call, and only keeps what it is given.

    Each class or function that a pickle names becomes a subclass, whose `origin` is the full name.
    """

    origin: ClassVar[str] = ""
    args: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *args: Any) -> None:
        self.args = args

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __call__(self, *args: Any) -> "Record":
        return Record(*args)

    def extend(self, items: Iterable[Any]) -> None:
        self.args += tuple(items)


class _Parser(pickle.Unpickler):
    """This unpickler hands out a kind of Record in place of every name."""

    def __init__(self, data: bytes, check: Callable[[str], None] | None) -> None:
        super().__init__(io.BytesIO(data))
        self._check = check

    def find_class(self, module: str, name: str) -> Any:
        if self._check:
            self._check(f"{module}.{name}")
        return type(name, (Record,), {"origin": f"{module}.{name}"})


def parse(data: bytes, check: Callable[[str], None] | None = None) -> Any:
    """Parse a pickle. `check` is given each name in it, and may raise a Refusal."""
    return _Parser(data, check).load()


def name_of(kind: Any) -> str:
    """Return the full name of a parsed class. One that was pickled by value has none, and is the user's own."""
    if isinstance(kind, type):
        return getattr(kind, "origin", "")
    return next((each for each in getattr(kind, "args", ()) if isinstance(each, str)), "")


def array_in(value: Any) -> Any:
    """Return the array of numbers, or the single number, that a parsed value stands for."""
    match type(value).__name__:
        case "_reconstruct":
            _, shape, dtype, fortran, data = value.state
        case "_frombuffer":
            data, dtype, shape, order = value.args[:4]
            fortran = order == "F"
        case "scalar":
            (dtype, data), shape, fortran = value.args, (), False
        case _:
            return float(value)
    return np.frombuffer(data, _dtype_in(dtype)).reshape(shape, order="F" if fortran else "C")


def _dtype_in(record: Record) -> np.dtype[Any]:
    if not re.fullmatch(r"[fiub][1248]", code := record.args[0]):
        raise ValueError(f"an array has the type {code}")
    return np.dtype((">" if record.state[1] == ">" else "<") + code)


def space_in(record: Record) -> spaces.Space[Any]:
    """Rebuild a parsed Gymnasium space."""
    fields = record.state
    match type(record).__name__:
        case "Box":
            low, high = array_in(fields["low"]), array_in(fields["high"])
            return spaces.Box(low, high, dtype=_dtype_in(fields["dtype"]).type)
        case "Discrete":
            return spaces.Discrete(int(array_in(fields["n"])), start=int(array_in(fields.get("start", 0))))
        case "MultiDiscrete":
            start = array_in(fields["start"]) if "start" in fields else None
            return spaces.MultiDiscrete(array_in(fields["nvec"]), start=start)
        case "MultiBinary":
            return spaces.MultiBinary(fields["n"])
        case "Dict":
            return spaces.Dict([(key, space_in(part)) for key, part in fields["spaces"].items()])
        case "Tuple":
            return spaces.Tuple([space_in(part) for part in fields["spaces"]])
        case kind:
            raise Refusal(f"it has a {kind} space, which is not read. Load it in your own file.py:attr.")
