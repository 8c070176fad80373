"""Walk through Dict and Tuple spaces, and line up their parts by name."""

from collections.abc import Callable, Iterator
from typing import Any

from gymnasium import spaces

KeyPath = tuple[Any, ...]  # The keys and indices that lead to one part of a nested space.


def parts_of(space: spaces.Space[Any]) -> list[tuple[Any, spaces.Space[Any]]]:
    """Return the keys or indices of a Dict or Tuple, each with its space. Any other space has none."""
    if isinstance(space, spaces.Dict):
        return list(space.items())
    return list(enumerate(space.spaces)) if isinstance(space, spaces.Tuple) else []


def leaves_of(space: spaces.Space[Any], path: KeyPath = ()) -> Iterator[tuple[KeyPath, spaces.Space[Any]]]:
    """Yield the path and the space of each leaf, in the order in which Gymnasium flattens them."""
    if not parts_of(space):
        yield path, space
    for key, part in parts_of(space):
        yield from leaves_of(part, (*path, key))


def nest(space: spaces.Space[Any], leaf: Callable[[KeyPath], Any], path: KeyPath = ()) -> Any:
    """Build dicts and tuples in the shape of the space, with `leaf(path)` at each leaf."""
    parts = {key: nest(part, leaf, (*path, key)) for key, part in parts_of(space)}
    if not parts:
        return leaf(path)
    return tuple(parts.values()) if isinstance(space, spaces.Tuple) else parts


def follow(value: Any, path: KeyPath) -> Any:
    for key in path:
        value = value[key]
    return value


def with_leaves(
    space: spaces.Space[Any], change: Callable[[KeyPath, spaces.Space[Any]], spaces.Space[Any]], path: KeyPath = ()
) -> spaces.Space[Any]:
    """Return a space of the same structure, with `change(path, leaf)` in place of each leaf."""
    parts = [(key, with_leaves(part, change, (*path, key))) for key, part in parts_of(space)]
    return _like(space, parts) if parts else change(path, space)


def in_order_of(space: spaces.Space[Any], model: spaces.Space[Any] | None, only: bool = False) -> spaces.Space[Any]:
    """Return the space with its keys in the order that they have in `model`, at every depth.

    Keys that the model lacks come last. With `only` they are dropped, provided that the space has all the others.
    """
    own, theirs = dict(parts_of(space)), dict(parts_of(model)) if model is not None else {}
    if not (own and theirs) or isinstance(space, spaces.Tuple) != isinstance(model, spaces.Tuple):
        return space
    drops = only and isinstance(space, spaces.Dict) and theirs.keys() <= own.keys()
    keys = [key for key in theirs if key in own] + [key for key in own if key not in theirs and not drops]
    return _like(space, [(key, in_order_of(own[key], theirs.get(key), only)) for key in keys])


def _like(space: spaces.Space[Any], parts: list[tuple[Any, spaces.Space[Any]]]) -> spaces.Space[Any]:
    return spaces.Tuple([part for _, part in parts]) if isinstance(space, spaces.Tuple) else spaces.Dict(parts)
