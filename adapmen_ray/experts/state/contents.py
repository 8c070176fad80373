"""List the containers and numbers that an expert holds, without calling any of its methods."""

import functools
import gc
import logging
import sys
from collections import deque
from collections.abc import Iterable
from itertools import islice
from types import FrameType, FunctionType, GeneratorType, MethodType, ModuleType
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.observations import Observations

Path = tuple[Any, ...]

# These limits keep a look cheap beside a query. A chunk of actions is far smaller.
_MOST_PARTS, _MOST_ITEMS, _LONGEST_SEQUENCE, _MOST_NUMBERS = 400, 64, 256, 16_384
_PLAIN = frozenset({int, bool, str, bytes, type(None)})
_SEQUENCES = (list, deque, tuple)
_ITERATORS: tuple[type, ...] = (type(iter([])), type(iter(())), type(iter(deque())), type(reversed([])))
_IRRELEVANT = (type, ModuleType, logging.Logger, gymnasium.Space, gymnasium.Env, ActionHead, Observations)


class Content(NamedTuple):
    """A content is one container, array or float, as it was at one moment."""

    holder: Any
    length: int = 0  # For an array, this is how many actions it has room for.
    numbers: np.ndarray | None = None  # A flat copy, if it holds only numbers and is small.
    last: Any = None  # A sequence's last item, which shows a change where `numbers` cannot.

    def is_same_as(self, other: "Content | None") -> bool:
        if other is None or not (self.holder is other.holder and self.length == other.length):
            return False
        if self.numbers is None or other.numbers is None:
            return self.numbers is other.numbers and self.last is other.last
        return self.numbers.tobytes() == other.numbers.tobytes()


def contents_of(expert: Any, action_size: int) -> dict[Path, Content]:
    """Return what the expert holds, nearest first, by the names and indices that lead to it."""
    torch = sys.modules.get("torch")
    arrays = (np.ndarray, torch.Tensor) if torch else (np.ndarray,)
    irrelevant = (*_IRRELEVANT, torch.nn.Parameter) if torch else _IRRELEVANT
    found: dict[Path, Content] = {}
    parts: list[tuple[Path, Any]] = [((), expert)]
    seen = set()
    for path, part in islice(parts, _MOST_PARTS):
        inner: Iterable[tuple[Any, Any]] = ()
        if isinstance(part, dict):
            inner = islice(part.items(), _MOST_ITEMS)
        elif isinstance(part, float | np.floating):
            found[path] = Content(part)
        elif isinstance(part, _SEQUENCES):
            found[path] = content = Content(part, len(part), _numbers_in_sequence(part), part[-1] if part else None)
            if content.numbers is None or isinstance(part[0], (*_SEQUENCES, *arrays)):
                inner = enumerate(part) if len(part) <= _MOST_ITEMS and not isinstance(part, deque) else ()
        elif isinstance(part, _ITERATORS):
            found[path] = Content(part, part.__length_hint__())  # type: ignore[attr-defined]
        elif isinstance(part, irrelevant):
            continue
        elif isinstance(part, arrays):
            size = part.size if isinstance(part, np.ndarray) else part.numel()
            found[path] = Content(part, size // action_size, _numbers_in(part) if size <= _MOST_NUMBERS else None)
        elif id(part) not in seen:
            seen.add(id(part))
            inner = _attributes_of(part)
        for key, value in inner:
            if type(value) not in _PLAIN and not (isinstance(value, dict | set) and not value):
                parts.append(((*path, key), value))
    return found


def _attributes_of(part: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(part, MethodType):
        return [("self", part.__self__)]
    if isinstance(part, GeneratorType):  # Its loop's iterator is in no variable.
        held = gc.get_referents(part)
        held += gc.get_referents(*(each for each in held if isinstance(each, FrameType)))  # Before Python 3.11.
        return enumerate(each for each in held if isinstance(each, _ITERATORS))
    if isinstance(part, functools.partial):
        return [("function", part.func), *enumerate(part.args), *part.keywords.items(), *vars(part).items()]
    if isinstance(part, FunctionType):  # A function keeps its state in a closure, or in globals.
        variables: list[tuple[Any, Any]] = [(name, part.__globals__.get(name)) for name in part.__code__.co_names]
        for index, cell in enumerate(part.__closure__ or ()):
            try:
                variables.append((index, cell.cell_contents))
            except ValueError:  # The variable has no value yet.
                continue
        return [*variables, *vars(part).items()]
    slots = [(name, getattr(part, name, None)) for name in getattr(type(part), "__slots__", ())]
    return [*slots, *getattr(part, "__dict__", {}).items()]


def _numbers_in_sequence(items: Any) -> np.ndarray | None:
    if not 0 < len(items) <= _LONGEST_SEQUENCE:
        return None
    first = items[0]
    size = first.numel() if hasattr(first, "numel") else getattr(first, "size", 1)
    if not (isinstance(first, (int, float, *_SEQUENCES)) or hasattr(first, "dtype")):
        return None
    if not isinstance(size, int) or size * len(items) > _MOST_NUMBERS:
        return None
    return _numbers_in([_numbers_in(each) for each in items] if hasattr(first, "detach") else items)


def _numbers_in(values: Any) -> np.ndarray | None:
    try:
        array = np.asarray(values.detach().cpu().float() if hasattr(values, "detach") else values)
    except (TypeError, ValueError, RuntimeError):
        return None
    return array.flatten() if array.dtype.kind in "biuf" else None
