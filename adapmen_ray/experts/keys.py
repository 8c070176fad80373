"""Join keys of a Dict observation into the one vector that an expert takes."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.errors import AdapMenError, suggestion
from adapmen_ray.experts.on_device import offers_tensor_policy, tensor_policy_of, tensor_q_of
from adapmen_ray.experts.state.hooks import forward_hooks
from adapmen_ray.spaces.layout import flat_tensor
from adapmen_ray.spaces.nesting import leaves_of
from adapmen_ray.spaces.observations import Observations, width_of
from adapmen_ray.spaces.text import has_text

_USUAL_KEYS = ("teacher", "actor", "policy")  # rsl_rl falls back on these.
_MOST_KEYS_TRIED = 12


class Joiner:
    """A Joiner concatenates the chosen keys of a batch of observations, or else all, into one vector for each row."""

    def __init__(self, space: spaces.Space[Any], keys: Sequence[str] | None) -> None:
        self._whole = Observations(space)
        self._chosen = self._whole if keys is None else Observations(_part_of(space, keys))
        self.space = spaces.Box(-np.inf, np.inf, self._chosen.shape)

    def __call__(self, batch: Any) -> np.ndarray:
        return self._chosen.encode(batch).astype(np.float32, copy=False)

    def of_tensors(self, batch: Any) -> Any:
        return flat_tensor(batch, [path for path, _ in leaves_of(self._chosen.space)])

    def one(self, observation: Any) -> np.ndarray:
        return self(self._whole.stack([observation]))[0]


def _part_of(space: spaces.Space[Any], keys: Sequence[str]) -> spaces.Dict:
    if not isinstance(space, spaces.Dict):
        raise AdapMenError(f"expert_keys needs a Dict observation, and this one is {space}. Drop the setting.")
    for key in keys:
        if key not in space.spaces:
            raise AdapMenError(
                f"expert_keys names '{key}', which the observation lacks.{suggestion(key, space.spaces)} "
                f"Choose from {', '.join(space.spaces)}."
            )
    return spaces.Dict([(key, space[key]) for key in keys])


def fitting(name: str, space: spaces.Space[Any], width: int | None) -> tuple[str, ...] | None:
    """Return keys whose widths add up to a model's input, or None if no keys do. A guess is reported."""
    if not isinstance(space, spaces.Dict) or width is None:
        return None
    widths = {key: width_of(part) for key, part in space.items() if not has_text(part)}
    tried = list(widths)[:_MOST_KEYS_TRIED]
    subsets = (keys for count in range(1, len(tried) + 1) for keys in combinations(tried, count))
    candidates = [tuple(widths)] if sum(widths.values()) == width else subsets
    found = [keys for keys in candidates if sum(map(widths.__getitem__, keys)) == width]
    if not found:
        return None
    chosen = next(((key,) for key in _USUAL_KEYS if (key,) in found), found[0])
    if len(found) > 1 or len(chosen) > 1:
        findings.warn(
            "guessed-keys",
            f"{name or 'The expert'} takes {width} numbers, so it is given {' and then '.join(chosen)}. Other keys or "
            f"another order would fit too: set expert_keys=[{','.join(chosen)}] if that is right.",
        )
    return chosen


def behind(joiner: Joiner, expert: Any) -> Any:
    """Wrap an expert that takes the joined vector, so that it takes the whole observation."""
    is_a_function = callable(expert) and not hasattr(expert, "act")
    wrapper = _JoinedCall(joiner.one, expert) if is_a_function else _Joined(joiner, expert)
    forward_hooks(expert, wrapper)
    return wrapper


class _JoinedCall:
    """This joins the keys before it calls a function. Unlike a closure, it can be copied along with its expert."""

    def __init__(self, join: Callable[[Any], np.ndarray], function: Callable[..., Any]) -> None:
        self._join, self.__wrapped__ = join, function  # The second name gives it the function's signature.

    def __call__(self, seen: Any, *more: Any, **named: Any) -> Any:
        return self.__wrapped__(self._join(seen), *more, **named)


class _Joined:
    """This wrapper has the same methods as its expert, and joins the keys before each call."""

    def __init__(self, joiner: Joiner, expert: Any) -> None:
        for name in ("act", "q", "distribution", "greedy_values"):
            if callable(method := getattr(expert, name, None)):
                setattr(self, name, _JoinedCall(joiner, method))
        self.start_episode = getattr(expert, "start_episode", None)
        self.action_space = getattr(expert, "action_space", None)
        if offers_tensor_policy(expert):
            self._as_tensor_policy = partial(_joined_on_device, joiner, partial(tensor_policy_of, expert))
        self._as_tensor_q = partial(_joined_on_device, joiner, partial(tensor_q_of, expert))


def _joined_on_device(joiner: Joiner, function_on: Callable[[Any], Any], device: Any) -> Any:
    function = function_on(device)
    return function and (lambda observations, *more: function(joiner.of_tensors(observations), *more))
