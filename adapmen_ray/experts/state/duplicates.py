"""Duplicate an expert, so that the duplicate has a state of its own and the same torch weights."""

import copy
import gc
import inspect
import sys
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

from adapmen_ray.experts.state.hooks import EXECUTED, RESET, hook_of

_LARGEST_PLAN = 4096  # A parameter with more numbers than this is taken for a weight, whatever its name.


class CannotDuplicateError(Exception):
    """The message says why the expert cannot be duplicated."""


def duplicate(expert: Any, make_anew: Callable[[], Any] | None) -> Any:
    """Return another expert like this one. `make_anew` builds one, if the user has named a class."""
    shared = _torch_substitutes(expert)
    ways = [lambda: copy.deepcopy(expert, shared)]
    if make_anew:  # A class that holds a network would load its weights again, so copying comes first there.
        ways.insert(len(ways) if shared else 0, make_anew)
    for way in ways:
        try:
            other = way()
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
        else:
            if not _have_one_state(expert, other):
                return other
            reason = "a copy would have the same state, as a function does"
    raise CannotDuplicateError(reason)


def _have_one_state(expert: Any, other: Any) -> bool:
    """Say whether a hook of both is the very same function, or a method of the very same object."""

    def target(owner: Any, name: str) -> Any:
        return inspect.unwrap(getattr(owner, name), stop=inspect.ismethod)

    return any(target(expert, name) == target(other, name) for name in (RESET, EXECUTED) if hook_of(expert, name))


def _torch_substitutes(expert: Any) -> dict[int, Any]:
    """Return the tensors that a deep copy should use, by the id of those that they stand for."""
    if (torch := sys.modules.get("torch")) is None:
        return {}
    substitutes = {}
    for part in _parts_of(expert):
        if isinstance(part, torch.nn.Module):
            for name, values in part.named_parameters(recurse=False):
                # A planner may keep the plan that it optimises in a parameter, and that is state.
                if "weight" in name or "bias" in name or values.numel() > _LARGEST_PLAN:
                    substitutes[id(values)] = values
        elif isinstance(part, torch.Tensor) and not part.is_leaf:  # Torch refuses to copy these.
            substitutes[id(part)] = part.detach().clone()
    return substitutes


def _parts_of(root: Any) -> Iterator[Any]:
    seen, waiting = set(), [root]
    while waiting:
        part = waiting.pop()
        if id(part) not in seen and not isinstance(part, type | ModuleType | FunctionType):
            seen.add(id(part))
            waiting += gc.get_referents(part)
            yield part
