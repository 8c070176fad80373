"""Check the plans that an expert returns, and turn them into arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tree
from gymnasium import spaces

from adapmen_ray.core.messages import length_of, rows_of
from adapmen_ray.core.plan import CheckedPlan, Plan
from adapmen_ray.experts.failures import is_failure
from adapmen_ray.spaces.description import brief
from adapmen_ray.spaces.heads.base import ActionHead, BadAnswerError
from adapmen_ray.spaces.layout import follow, leaves_of, nest
from adapmen_ray.spaces.observations import width_of
from adapmen_ray.spaces.text import is_text


def read_plan(
    plan: Plan, space: spaces.Space[Any], head: ActionHead, read_actions: Callable[[Any, int], np.ndarray]
) -> CheckedPlan | None:
    """Return a copy of the plan, up to its first NaN. With no valid first action it has failed, and gives None."""
    steps = _steps_of(plan.actions, "actions")
    length = next((index for index, action in enumerate(steps) if is_failure(action)), len(steps))
    if not length:
        return None
    try:
        actions = read_actions(head.join_answers([head.copy_answer(each) for each in steps[:length]]), length)
    except BadAnswerError as problem:
        raise BadAnswerError(
            f"gave a Plan whose actions, with one row for each step, are wrong: it {problem}"
        ) from None
    if plan.observations is None:
        if plan.gains is not None:
            raise BadAnswerError("gave a Plan with gains, but without the observations around which they hold")
        return CheckedPlan(actions.copy())
    observations = _read_observations(plan.observations, space, len(steps))
    gains = None if plan.gains is None else _read_gains(plan.gains, space, head, len(steps))
    parts = (each.reshape(len(steps), -1) for each in tree.flatten((observations, gains)) if _has_numbers(each))
    is_finite = np.logical_and.reduce([np.ones(len(steps), bool), *(np.isfinite(part).all(1) for part in parts)])
    if not (length := min(length, int(is_finite.cumprod().sum()))):
        return CheckedPlan(actions.copy())
    return CheckedPlan(*rows_of((actions.copy(), observations, gains), slice(length)))


def _has_numbers(values: np.ndarray | None) -> bool:
    return values is not None and values.dtype != object


def _steps_of(values: Any, name: str) -> list[Any]:
    """Split a sequence, an array, or a dict of those into one value for each step."""
    if isinstance(values, dict):
        columns = {key: _steps_of(part, name) for key, part in values.items()}
        if len({len(each) for each in columns.values()}) > 1:
            raise BadAnswerError(f"gave a Plan in which the keys of the {name} differ in length")
        return [dict(zip(columns, step, strict=True)) for step in zip(*columns.values(), strict=True)]
    if values is None:
        return []
    try:
        return list(_as_array(values) if hasattr(values, "shape") else values)
    except TypeError:
        raise BadAnswerError(f"gave a Plan whose {name} are {values!r:.40}, and not one for each step") from None


def _as_array(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)


def _read_observations(given: Any, space: spaces.Space[Any], length: int) -> Any:
    """Return the observations as a batch. Solvers also give the state after the last action, which is dropped."""
    steps = _steps_of(given, "observations")
    if len(steps) not in (length, length + 1):
        raise BadAnswerError(
            f"gave a Plan with {length} actions and {len(steps)} observations, where each action needs the "
            "observation before it, in a row of its own"
        )
    leaves = dict(leaves_of(space))

    def column(path: tuple[Any, ...]) -> np.ndarray:
        if is_text(leaves[path]):
            return np.array([str(follow(step, path)) for step in steps[:length]], object)
        values = np.array([_as_array(follow(step, path)) for step in steps[:length]], float)
        values = values.reshape(length, *(leaves[path].shape or ()))
        dtype = np.dtype(leaves[path].dtype)
        return values.astype(dtype) if dtype.kind == "f" else np.nan_to_num(values).round().astype(dtype)

    try:
        observations = nest(space, column)
    except (KeyError, IndexError, TypeError, ValueError):
        raise BadAnswerError(f"gave a Plan whose observations are not like the environment's {brief(space)}") from None
    assert length_of(observations) == length
    return observations


def _read_gains(given: Any, space: spaces.Space[Any], head: ActionHead, length: int) -> np.ndarray:
    """Return a matrix for each step. A single one, as from a fixed LQR, serves for all."""
    if not isinstance(head.space, spaces.Box):
        raise BadAnswerError("gave a Plan with gains, which only Box actions can have")
    is_number = np.concatenate([np.full(width_of(leaf), not is_text(leaf)) for _, leaf in leaves_of(space)])
    shape = (head.size, int(is_number.sum()))
    try:
        gains = np.array([_as_array(step) for step in _steps_of(given, "gains")], np.float32)
    except (TypeError, ValueError):
        raise BadAnswerError("gave a Plan whose gains are not an array of numbers") from None
    if head.size == 1 and gains.shape in (shape[1:], (length, shape[1])):
        gains = gains[..., None, :]
    if gains.shape not in (shape, (length, *shape)):
        raise BadAnswerError(
            f"gave a Plan whose gains have the shape {gains.shape}, where {(length, *shape)} is needed"
        )
    if is_number.all():
        return np.broadcast_to(gains, (length, *shape))
    widened = np.zeros((length, head.size, len(is_number)), np.float32)  # A text has no gain.
    widened[..., is_number] = gains
    return widened
