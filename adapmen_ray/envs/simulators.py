"""Put simulators that exist only as a batch behind Gymnasium's vector interface, in NumPy."""

import contextlib
import sys
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Env, spaces
from gymnasium.vector import AutoresetMode, VectorEnv

from adapmen_ray.envs.episodes import info_keys
from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.layout import follow, leaves_of, nest
from adapmen_ray.spaces.masks import INFO_KEY, BatchMasks

FINAL_OBSERVATIONS = "final_obs"
_MODE = "autoreset_mode"
Stepped = tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]


def is_batched(env: Any) -> bool:
    inner = getattr(env, "unwrapped", env)
    return _is_rsl_rls(env) or (hasattr(inner, "num_envs") and hasattr(inner, "single_action_space"))


def _is_rsl_rls(env: Any) -> bool:
    return hasattr(env, "get_observations") and hasattr(env, "num_actions")


@contextlib.contextmanager
def without_inherited_modes() -> Iterator[None]:
    """Hide the autoreset mode that some vector environments write into a base class, where others inherit it."""
    shared = [kind.metadata for kind in (Env, VectorEnv) if _MODE in kind.metadata]
    modes = [metadata.pop(_MODE) for metadata in shared]
    try:
        yield
    finally:
        for metadata, mode in zip(shared, modes, strict=True):
            metadata.setdefault(_MODE, mode)


def as_simulator(env: Any) -> "Simulator":
    if _is_rsl_rls(env):
        return RslRlSimulator(env)
    # The wrappers that `gymnasium.make` adds are for a single environment.
    return GymnasiumSimulator(env if hasattr(env, "single_action_space") else env.unwrapped)


def _is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def _own_array(value: Any, dtype: Any = None) -> np.ndarray:
    """Copy a value into a new array, since a simulator may write its next step into the same memory."""
    if _is_tensor(value):
        value = value.detach().cpu()
        value = (value.float() if value.is_floating_point() and value.element_size() < 4 else value).numpy()
    return np.array(value, dtype)


class Simulator:
    """A Simulator has the spaces of one copy. After an ending, `info` is the last step's, but for the action masks."""

    observation_space: spaces.Space[Any]
    action_space: spaces.Space[Any]
    spends_a_step_on_resets = False

    def __init__(self, source: Any) -> None:
        self.source, self.num_envs = source, int(source.num_envs)
        self._device: Any = None  # Where the simulator keeps its tensors, if it gives any.

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        raise NotImplementedError

    def step(self, actions: Any) -> Stepped:
        raise NotImplementedError

    @property
    def time_limit(self) -> int | None:
        limit = getattr(self.source, "max_episode_length", None)
        if limit is None:
            return getattr(getattr(self.source, "spec", None), "max_episode_steps", None)
        return int(_own_array(limit).max())

    def close(self) -> None:
        if hasattr(self.source, "close"):
            self.source.close()

    def _observations(self, given: Any) -> Any:
        leaves = dict(leaves_of(self.observation_space))

        def part(path: tuple[Any, ...]) -> np.ndarray:
            value, space = follow(given, path), leaves[path]
            if _is_tensor(value):
                self._device = value.device
            array = _own_array(value, space.dtype)
            if array.shape != (shape := (self.num_envs, *(space.shape or ()))):
                raise AdapMenError(
                    f"The simulator gave observations of shape {array.shape}, and its {self.num_envs} copies and its "
                    f"space call for {shape}. Correct one of them."
                )
            return array

        return nest(self.observation_space, part)

    def _actions(self, actions: Any) -> Any:
        if self._device is None:
            return actions
        import torch

        return nest(self.action_space, lambda path: torch.tensor(follow(actions, path), device=self._device))

    def _per_copy(self, name: str, values: Any, dtype: Any) -> np.ndarray:
        array = _own_array(values, dtype)
        if array.size != self.num_envs:
            raise AdapMenError(f"The simulator gave {name} of shape {array.shape}. Give one for each copy.")
        return array.reshape(-1)

    def _known_info(self, info: Any) -> dict[str, np.ndarray]:
        """Return the values that we read from `info`, and which copies gave each. Anything but numbers is ignored."""
        known = {}
        for key in info_keys():
            with contextlib.suppress(KeyError, TypeError, ValueError):
                known[key] = self._per_copy(key, info[key], np.float64)
                known[f"_{key}"] = np.broadcast_to(_own_array(info.get(f"_{key}", True), bool), self.num_envs)
        return known


class GymnasiumSimulator(Simulator):
    """This wraps a vector environment. With no autoreset mode it is taken to reset within the step, as on a GPU."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self.observation_space, self.action_space = source.single_observation_space, source.single_action_space
        self._mode = AutoresetMode(getattr(source, "metadata", {}).get(_MODE, AutoresetMode.SAME_STEP))
        self.spends_a_step_on_resets = self._mode == AutoresetMode.NEXT_STEP

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        observations, info = self.source.reset(seed=seed)
        return self._observations(observations), self._with_masks({}, info)

    @cached_property
    def _masks(self) -> BatchMasks:
        return BatchMasks(self.source, head_for(self.action_space))

    def _with_masks(self, known: dict[str, Any], *infos: Any) -> dict[str, Any]:
        masks = self._masks.read(*infos)
        return known if masks is None else known | {INFO_KEY: masks}

    def step(self, actions: Any) -> Stepped:
        given, rewards, terminated, truncated, info = self.source.step(self._actions(actions))
        rewards = self._per_copy("rewards", rewards, np.float64)
        terminated, truncated = (self._per_copy("endings", each, bool) for each in (terminated, truncated))
        observations, ended = self._observations(given), terminated | truncated
        known: dict[str, Any] = self._known_info(info)
        reset_info = None
        if ended.any() and self._mode == AutoresetMode.DISABLED:
            known[FINAL_OBSERVATIONS] = observations
            starts, reset_info = self.source.reset(options={"reset_mask": self._reset_mask(ended)})
            observations = self._observations(starts)
        elif ended.any() and self._mode == AutoresetMode.SAME_STEP:
            for key, values in self._known_info(info.get("final_info")).items():
                known[key] = np.where(ended, values, known.get(key, np.zeros_like(values)))
            if info.get(FINAL_OBSERVATIONS) is not None:
                known[FINAL_OBSERVATIONS] = self._final(info[FINAL_OBSERVATIONS], observations, ended)
        return observations, rewards, terminated, truncated, self._with_masks(known, info, reset_info)

    def _reset_mask(self, ended: np.ndarray) -> Any:
        return ended if self._device is None else sys.modules["torch"].tensor(ended, device=self._device)

    def _final(self, given: Any, observations: Any, ended: np.ndarray) -> Any:
        """Return the last observations as a batch. Gymnasium gives an object for each copy, and others a batch."""
        if not (isinstance(given, list) or (isinstance(given, np.ndarray) and given.dtype == object)):
            return self._observations(given)

        def part(path: tuple[Any, ...]) -> np.ndarray:
            values = follow(observations, path).copy()
            values[ended] = [_own_array(follow(given[index], path)) for index in ended.nonzero()[0]]
            return values

        return nest(self.observation_space, part)


class RslRlSimulator(Simulator):
    """This wraps rsl_rl's VecEnv. Its observation groups become the keys of a Dict, and its actions have no bounds."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        groups = source.get_observations()
        if not hasattr(groups, "items"):
            raise AdapMenError(
                f"The simulator's get_observations() gave a {type(groups).__name__}. "
                "Return a TensorDict of observation groups, as rsl_rl's VecEnv asks."
            )
        self.observation_space = _space_of(groups)
        self.action_space = spaces.Box(-np.inf, np.inf, (int(source.num_actions),))
        self._observations(groups)

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        if callable(getattr(self.source, "seed", None)):
            self.source.seed(seed)
        if hasattr(self.source, "reset"):
            self.source.reset()
        else:  # The interface has none, but it lets a runner move the clocks. So every copy runs out of time.
            self.source.episode_length_buf = self.source.episode_length_buf * 0 + self.source.max_episode_length
            self.step(np.zeros((self.num_envs, int(self.source.num_actions)), np.float32))
        return self._observations(self.source.get_observations()), {}

    def step(self, actions: Any) -> Stepped:
        given, rewards, dones, extras = self.source.step(self._actions(actions))
        ended = self._per_copy("dones", dones, bool)
        truncated = ended & self._per_copy("time_outs", extras.get("time_outs", np.zeros_like(ended)), bool)
        known: dict[str, Any] = self._known_info(extras)
        if ended.any() and extras.get(FINAL_OBSERVATIONS) is not None:
            with contextlib.suppress(KeyError):  # It need hold only some of the groups.
                known[FINAL_OBSERVATIONS] = self._observations(extras[FINAL_OBSERVATIONS])
        rewards = self._per_copy("rewards", rewards, np.float64)
        return self._observations(given), rewards, ended & ~truncated, truncated, known


def _space_of(batch: Any) -> spaces.Space[Any]:
    if hasattr(batch, "items"):
        return spaces.Dict([(key, _space_of(part)) for key, part in batch.items()])
    array = _own_array(batch)
    if array.dtype == np.uint8:
        return spaces.Box(0, 255, array.shape[1:], np.uint8)
    return spaces.Box(-np.inf, np.inf, array.shape[1:])
