"""Put simulators that exist only as a batch behind Gymnasium's vector interface.

This module has what all of them share. Each interface has a module of its own.
"""

import contextlib
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from gymnasium import Wrapper, spaces

from adapmen_ray import findings
from adapmen_ray.envs.episodes import info_keys
from adapmen_ray.envs.info_records import CopiesInfos, entries_of
from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.layout import follow, leaves_of, nest
from adapmen_ray.spaces.text import is_text
from adapmen_ray.transfers import is_tensor, to_host

FINAL_OBSERVATIONS = "final_obs"
Stepped = tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]


def is_batched(env: Any) -> bool:
    inner = getattr(env, "unwrapped", env)
    is_vector = hasattr(inner, "num_envs") and hasattr(inner, "single_action_space")
    return is_rsl_rls(env) or (is_vector and not _is_made_single(env))


def is_rsl_rls(env: Any) -> bool:
    return hasattr(env, "get_observations") and hasattr(env, "num_actions")


def _is_made_single(env: Any) -> bool:
    """Say whether a wrapper turns a batch of one into an ordinary environment, as ManiSkill's CPUGymWrapper does."""
    if not isinstance(env, Wrapper) or (inner := env.unwrapped).num_envs != 1:  # type: ignore[attr-defined]
        return False
    single = getattr(inner, "single_observation_space", None)
    is_single = (getattr(layer, "observation_space", None) == single for layer in layers_of(env))
    return any(is_single) and getattr(inner, "observation_space", single) != single


def layers_of(env: Any) -> Iterator[Any]:
    """Yield the environment's wrappers from the outside in, and then the environment itself."""
    seen = set()
    while env is not None and id(env) not in seen:
        yield env
        seen.add(id(env))
        own = getattr(env, "__dict__", {})
        env = own.get("env", own.get("_env"))


def attribute_of(env: Any, name: str) -> Any:
    """Return the attribute of the outermost layer that has it, or None. Gymnasium's wrappers pass none on."""
    return next((value for layer in layers_of(env) if (value := getattr(layer, name, None)) is not None), None)


def own_array(value: Any, dtype: Any = None) -> np.ndarray:
    """Copy a value into a new array, since a simulator may write its next step into the same memory."""
    if is_tensor(value):
        value = to_host(value.float() if value.is_floating_point() and value.element_size() < 4 else value)
    return np.array(value, dtype)


class Simulator:
    """A Simulator has the spaces of one copy. After an ending, `info` is the last step's, but for the action masks."""

    observation_space: spaces.Space[Any]
    action_space: spaces.Space[Any]
    spends_a_step_on_resets = False
    clips_actions = False  # It is known to clip them to the action space.
    reads_whole_info = False  # Every key of `info` that has a value for each copy is then passed on.

    def __init__(self, source: Any) -> None:
        self.source, self.num_envs = source, int(source.num_envs)
        self.device: Any = None  # Where the simulator keeps its tensors, once it has given any.
        self.ended: Any = None  # Within `keeping_tensors`, a tensor of the copies whose episodes the last step ended.
        self._reported: set[str] = set()
        self.infos = CopiesInfos(self.num_envs)
        self._keeps_tensors = False

    @contextlib.contextmanager
    def keeping_tensors(self, keeps: bool) -> Iterator[None]:
        """Give observations as tensors on the simulator's device, if `keeps` says so. All else is still in NumPy."""
        self._keeps_tensors = keeps
        try:
            yield
        finally:
            self._keeps_tensors = False

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        raise NotImplementedError

    def step(self, actions: Any) -> Stepped:
        raise NotImplementedError

    @property
    def time_limit(self) -> int | None:
        limit = getattr(self.source, "max_episode_length", None)
        if limit is None:
            return getattr(getattr(self.source, "spec", None), "max_episode_steps", None)
        return int(own_array(limit).max())

    def close(self) -> None:
        if hasattr(self.source, "close"):
            self.source.close()

    def go_to_curriculum_step(self, step: int) -> None:
        """Set the counter by which mjlab's and Isaac Lab's tasks choose their difficulty at the next reset."""
        if hasattr(task := getattr(self.source, "unwrapped", self.source), "common_step_counter"):
            task.common_step_counter = step

    def _report(self, code: str, message: str) -> None:
        if code not in self._reported:
            self._reported.add(code)
            findings.warn(code, message)

    def _rewind_clocks(self) -> None:
        """Give every copy a whole episode. When all are reset at once, some Isaac Lab tasks randomise their clocks."""
        clocks = attribute_of(self.source, "episode_length_buf")
        if is_tensor(clocks):
            with sys.modules["torch"].inference_mode():  # A tensor that was made in this mode changes only in it.
                clocks.zero_()
        elif isinstance(clocks, np.ndarray):
            clocks[:] = 0

    def _observations(self, given: Any) -> Any:
        leaves, torch = dict(leaves_of(self.observation_space)), sys.modules.get("torch")

        def part(path: tuple[Any, ...]) -> Any:
            value, space = follow(given, path), leaves[path]
            if is_tensor(value):
                self.device = value.device
            if torch and self._keeps_tensors:
                own = torch.as_tensor(value).detach().to(self.device, getattr(torch, str(space.dtype)), copy=True)
            else:
                own = own_array(value, object if is_text(space) else space.dtype)
            if own.shape != (shape := (self.num_envs, *(space.shape or ()))):
                raise AdapMenError(
                    f"The simulator gave observations of shape {tuple(own.shape)}, and its {self.num_envs} copies and "
                    f"its space call for {shape}. Correct one of them."
                )
            return own

        return nest(self.observation_space, part)

    def _fetch(self, observations: Any, info: Any, *others: Any) -> tuple[Any, ...]:
        """Return the same values, with all that we read of a step brought from the device in one copy."""
        if self.device is None or self.device.type == "cpu":
            return observations, info, *others
        leaves = None if self._keeps_tensors else nest(self.observation_space, partial(follow, observations))
        final = info.get("final_info") if isinstance(info, dict) else None
        leaves, numbers, final_numbers, *rest = to_host((leaves, self._read_in(info), self._read_in(final), *others))
        if final_numbers:
            numbers["final_info"] = final | final_numbers
        return observations if leaves is None else leaves, info | numbers if numbers else info, *rest

    def _read_in(self, info: Any) -> dict[str, Any]:
        """Return the tensors of an `info` that we read."""
        if not isinstance(info, dict):
            return {}
        keys = info if self.reads_whole_info else (f"{mark}{key}" for key in info_keys() for mark in ("", "_"))
        return {key: info[key] for key in keys if is_tensor(info.get(key)) and info[key].shape[:1] == (self.num_envs,)}

    def _note_endings(self, *flags: Any) -> None:
        """Set `ended` from the simulator's own flags, any of which ends an episode."""
        if self._keeps_tensors:
            torch = sys.modules["torch"]
            self.ended = torch.stack([torch.as_tensor(each).to(self.device).flatten() != 0 for each in flags]).any(0)

    def _on_device(self, values: Any) -> Any:
        if is_tensor(values):
            return values.clone()  # The simulator may clip them in place.
        return values if self.device is None else sys.modules["torch"].tensor(values).to(self.device)

    def _actions(self, actions: Any) -> Any:
        if self.device is None:
            return actions
        return nest(self.action_space, lambda path: self._on_device(follow(actions, path)))

    def _per_copy(self, name: str, values: Any, dtype: Any) -> np.ndarray:
        array = own_array(values, dtype)
        if array.size != self.num_envs:
            raise AdapMenError(f"The simulator gave {name} of shape {array.shape}. Give one for each copy.")
        return array.reshape(-1)

    def _totals(self, name: str, values: Any, dtype: Any) -> np.ndarray:
        """Return one value for each copy. Where a copy has an array of numbers, that is their sum."""
        array = own_array(values, dtype)
        has_rows = array.ndim > 1 and len(array) == self.num_envs and array.dtype.kind in "biuf"
        return self._per_copy(name, array.reshape(self.num_envs, -1).sum(1) if has_rows else array, None)

    def _with_success_term(self, info: Any, *endings: Any) -> Any:
        """Add the termination term named `success`, by which Isaac Lab's and mjlab's tasks report one."""
        terms = getattr(getattr(self.source, "unwrapped", self.source), "termination_manager", None)
        if "success" not in getattr(terms, "active_terms", ()):
            return info
        # Some versions keep a term's value until the copy's next episode ends.
        return {"success": terms.get_term("success") & (sum(endings) != 0)} | info  # type: ignore[union-attr]

    def _known_info(self, info: Any) -> dict[str, np.ndarray]:
        """Return the values that we read from `info`, and which copies gave each. Anything but numbers is ignored."""
        known = self._other_info(info)
        for key in info_keys():
            with contextlib.suppress(KeyError, TypeError, ValueError):
                known[key] = (self._totals if key == "cost" else self._per_copy)(key, info[key], np.float64)
                known[f"_{key}"] = np.broadcast_to(own_array(info.get(f"_{key}", True), bool), self.num_envs)
        return known

    def _other_info(self, info: Any) -> dict[str, np.ndarray]:
        """Return the rest of `info` in the same form, but only under `reads_whole_info`."""
        whole: dict[str, np.ndarray] = {}
        for key, value, mask in entries_of(info) if self.reads_whole_info and isinstance(info, Mapping) else ():
            if key.startswith("final_") or key in info_keys():
                continue
            with contextlib.suppress(AdapMenError, TypeError, ValueError, RuntimeError):
                values, given = self._totals(key, value, None), np.broadcast_to(own_array(mask, bool), self.num_envs)
                has_text = any(isinstance(each, str) for each in values[given][:1])
                whole |= {key: values.astype(object if has_text else np.float64), f"_{key}": given}
        return whole


def final_observations_in(info: Any) -> Any:
    """Return the last observations of the episodes that ended, under Gymnasium's name or its earlier one."""
    return next((info[key] for key in (FINAL_OBSERVATIONS, "final_observation") if info.get(key) is not None), None)
