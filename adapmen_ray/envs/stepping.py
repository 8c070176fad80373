"""Reset and step one environment, and name what is wrong with it in the user's terms."""

import math
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
from gymnasium import Env, spaces

from adapmen_ray import findings
from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.layout import follow, leaves_of
from adapmen_ray.spaces.text import is_text
from adapmen_ray.transfers import is_tensor, to_host

Stepped = tuple[Any, float, bool, bool, Mapping[str, Any]]
CHECKED_STEPS = 3  # Of each episode.
_OLD_INTERFACE = (
    "The environment has the old Gym interface. `reset(seed=None, options=None)` must return (observation, info), and "
    "`step(action)` must return (observation, reward, terminated, truncated, info)."
)


def reset(env: Env[Any, Any], **arguments: Any) -> tuple[Any, Mapping[str, Any]]:
    try:
        result: Any = env.reset(**arguments)
    except TypeError as error:
        if "reset() got an unexpected keyword argument" in str(error):
            raise AdapMenError(_OLD_INTERFACE) from error
        raise
    # An observation of two numbers, or of two arrays, also looks like a pair.
    if not isinstance(result, tuple | list) or len(result) != 2 or isinstance(result[1], Number | np.ndarray):
        raise AdapMenError(_OLD_INTERFACE)
    check_observation(result[0], env.observation_space)
    return result[0], result[1] if isinstance(result[1], Mapping) else {}


def step(env: Env[Any, Any], action: Any, elapsed: int = CHECKED_STEPS) -> Stepped:
    """Step the environment. Return the reward and the flags as plain values, which it cannot overwrite later."""
    try:
        observation, reward, terminated, truncated, info = env.step(action)
    except ValueError as error:  # Gymnasium's wrappers may be the first to unpack it.
        if "(expected 5, got 4)" in str(error):
            raise AdapMenError(_OLD_INTERFACE) from error
        raise
    if elapsed < CHECKED_STEPS:
        check_observation(observation, env.observation_space)
    if type(reward) is not float:
        reward = _one_number("reward", reward)
    if not (type(terminated) is type(truncated) is bool):
        terminated, truncated = bool(_one_number("terminated", terminated)), bool(_one_number("truncated", truncated))
    return observation, reward, terminated, truncated, info if type(info) is dict or isinstance(info, Mapping) else {}


def number_in(value: Any) -> float | None:
    """Return the number in a scalar, or in an array, list or tensor of just one. Otherwise return None."""
    while isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    try:
        return None if isinstance(value, str | bytes) else float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        return None


def total_of(value: Any) -> float | None:
    """Return a number, or the sum of an array, list or tensor of numbers. Anything else gives None."""
    if (number := number_in(value)) is not None or isinstance(value, str | bytes):
        return number
    try:
        values = np.asarray(to_host(value) if is_tensor(value) else value)
    except (TypeError, ValueError):
        return None
    return float(values.sum(dtype=float)) if values.dtype.kind in "biuf" else None


def _one_number(name: str, value: Any) -> float:
    if (number := number_in(value)) is None:
        raise AdapMenError(f"The environment's step gave {value!r:.80} as its {name}. Give a single number.")
    return number


def check_observation(observation: Any, space: spaces.Space[Any]) -> None:
    """Check an observation's shape and type. Bounds are not checked, since many environments harmlessly exceed them."""
    for path, leaf in leaves_of(space):
        what = f"observation's {list(path)}" if path else "observation"
        try:
            values = np.asarray(follow(observation, path))
        except (KeyError, IndexError, TypeError, ValueError):
            raise AdapMenError(
                f"The environment's {what} is missing, or is not an array. Make it fit observation_space."
            ) from None
        if is_text(leaf):
            if not isinstance(text := values.tolist(), str):
                raise AdapMenError(f"The environment's {what} is {text!r:.60}, but its space is Text. Give a string.")
            continue
        is_numeric, shape = values.dtype.kind in "biuf", leaf.shape or ()
        if not is_numeric or values.size != math.prod(shape):
            given = f"has the shape {values.shape}" if is_numeric else f"is {values.tolist()!r:.60}"
            raise AdapMenError(
                f"The environment's {what} {given}, but observation_space calls for numbers of shape {shape}. "
                "Correct one of them."
            )
        if _is_turned(values, leaf):
            findings.warn(
                "observation-scrambled",
                f"The environment's {what} has the shape {values.shape}, and is scrambled to fit the {shape} of "
                "observation_space. Correct one of them.",
            )
        holds_integers = leaf.dtype is not None and leaf.dtype.kind in "biu"
        if holds_integers and values.dtype != leaf.dtype and (values != values.astype(leaf.dtype)).any():
            findings.warn(
                "observation-cut-off",
                f"The environment's {what} has values that observation_space's {leaf.dtype} cannot hold, so the expert "
                "and the student get them cut off. Declare it with dtype=np.float32.",
            )


def _is_turned(values: np.ndarray, space: spaces.Space[Any]) -> bool:
    """Say whether the axes seem to be in another order than the space's, such as channels first against last."""
    declared = tuple(side for side in space.shape or () if side != 1)
    return values.squeeze().ndim == len(declared) > 1 and values.squeeze().shape != declared
