"""Step a batch that has Gymnasium's interface: a vector environment, or a batched `Env` as in ManiSkill."""

import contextlib
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from gymnasium import Env, spaces, wrappers
from gymnasium.vector import AutoresetMode, VectorEnv

from adapmen_ray.envs.simulators import (
    FINAL_OBSERVATIONS,
    Simulator,
    Stepped,
    attribute_of,
    final_observations_in,
    layers_of,
    own_array,
)
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.layout import follow, nest
from adapmen_ray.spaces.masks import INFO_KEY, BatchMasks

_MODE = "autoreset_mode"
_STUCK_AFTER = 8  # Endings in a row.
_FOR_ONE_COPY = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.Autoreset,
    wrappers.RecordEpisodeStatistics,
)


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


class GymnasiumSimulator(Simulator):
    """This wraps a vector environment. With no autoreset mode it is taken to reset within the step, as on a GPU.

    ManiSkill's does not, whatever its metadata says. Its `elapsed_steps` show that, and we then reset its copies.
    """

    def __init__(self, source: Any) -> None:
        self._step_limit = attribute_of(source, "_max_episode_steps")  # Its wrapper may be one that is dropped.
        super().__init__(source if hasattr(source, "single_action_space") else source.unwrapped)
        self._wrapped = _without_wrappers_for_one_copy(source)
        self.observation_space = _without_empty_parts(attribute_of(source, "single_observation_space"))
        self.action_space = attribute_of(source, "single_action_space")
        declared = getattr(self.source, "metadata", {}).get(_MODE)
        self._mode, self._mode_is_a_guess = AutoresetMode(declared or AutoresetMode.SAME_STEP), declared is None
        self.spends_a_step_on_resets = self._mode == AutoresetMode.NEXT_STEP
        self._endings_in_a_row, self._has_gone_on = np.zeros(self.num_envs, int), np.zeros(self.num_envs, bool)

    @property
    def time_limit(self) -> int | None:
        of_envpool = getattr(getattr(getattr(self.source, "spec", None), "config", None), "max_episode_steps", None)
        return super().time_limit or self._step_limit or of_envpool

    def close(self) -> None:
        if hasattr(self._wrapped, "close"):
            self._wrapped.close()

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        observations, info = self._wrapped.reset(seed=seed)
        self._endings_in_a_row[:] = 0
        self.infos.show(info)
        self._rewind_clocks()
        return self._observations(observations), self._with_masks(self._other_info(info), info)

    @cached_property
    def _masks(self) -> BatchMasks:
        return BatchMasks(self.source, head_for(self.action_space))

    def _with_masks(self, known: dict[str, Any], *infos: Any) -> dict[str, Any]:
        masks = self._masks.read(*infos)
        return known if masks is None else known | {INFO_KEY: masks}

    def step(self, actions: Any) -> Stepped:
        given, rewards, terminated, truncated, info = self._wrapped.step(self._actions(actions))
        elapsed, info = self._elapsed_steps(), self._with_success_term(info, terminated, truncated)
        is_late = [elapsed >= self._step_limit] if elapsed is not None and self._step_limit else []
        self._note_endings(terminated, truncated, *is_late)
        given, info, rewards, terminated, truncated, elapsed = self._fetch(
            given, info, rewards, terminated, truncated, elapsed
        )
        rewards, elapsed = (
            self._per_copy("rewards", rewards, np.float64),
            elapsed if elapsed is None else own_array(elapsed),
        )
        terminated, truncated = (self._per_copy("endings", each, bool) for each in (terminated, truncated))
        if is_late:
            truncated |= elapsed >= self._step_limit
        observations, ended = self._observations(given), terminated | truncated
        known: dict[str, Any] = self._known_info(info)
        reset_info = None
        if ended.any() and (options := self._options_to_reset(ended, elapsed)):
            known[FINAL_OBSERVATIONS] = observations
            starts, reset_info = self._wrapped.reset(options=options)
            observations = self._observations(starts)
        elif ended.any() and self._mode == AutoresetMode.SAME_STEP:
            if info.get("final_info") is not None:  # The rest of `info` is then about the next episode's start.
                known |= {f"_{key}": known[f"_{key}"] & ~ended for key in self._other_info(info) if f"_{key}" in known}
            for key, values in self._known_info(info.get("final_info")).items():
                known[key] = np.where(ended, values, known.get(key, np.zeros_like(values)))
            if (final := final_observations_in(info)) is not None:
                known[FINAL_OBSERVATIONS] = self._final(final, observations, ended)
        if self._mode_is_a_guess and elapsed is None:
            self._check_that_copies_start_anew(ended)
        if ended.all() and not self.spends_a_step_on_resets:
            self._rewind_clocks()
        self.infos.show(info, ended, reset_info)
        return observations, rewards, terminated, truncated, self._with_masks(known, info, reset_info)

    def _elapsed_steps(self) -> Any:
        elapsed = attribute_of(self.source, "elapsed_steps") if self._mode == AutoresetMode.SAME_STEP else None
        return elapsed if getattr(elapsed, "shape", None) == (self.num_envs,) else None

    def _options_to_reset(self, ended: np.ndarray, elapsed: np.ndarray | None) -> dict[str, Any] | None:
        """Return the options with which to reset the copies that ended, or None if the simulator sees to that."""
        if self._mode == AutoresetMode.DISABLED:
            return {"reset_mask": self._on_device(ended)}
        if elapsed is not None and elapsed[ended].all():
            return {"env_idx": self._on_device(ended.nonzero()[0])}
        return None

    def _check_that_copies_start_anew(self, ended: np.ndarray) -> None:
        """Find a copy that stays in its last state. A task whose episodes all have one step is not one."""
        self._endings_in_a_row = (self._endings_in_a_row + 1) * ended
        self._has_gone_on |= ~ended
        # Chance may end many first steps in a row, but hardly in all the copies that have just ended.
        if ended.any() and (self._endings_in_a_row[ended] >= _STUCK_AFTER).all() and self._has_gone_on[ended].all():
            self._report(
                "simulator-not-reset",
                f"A copy of the simulator ended on {_STUCK_AFTER} steps in a row, so it seems not to reset itself, and "
                "one ending is counted many times. Wrap it so that it does, or set its metadata's autoreset_mode to "
                "DISABLED and take `reset_mask` in the options of `reset`.",
            )

    def _final(self, given: Any, observations: Any, ended: np.ndarray) -> Any:
        """Return the last observations as a batch. Gymnasium gives an object for each copy, and others a batch."""
        if not (isinstance(given, list) or (isinstance(given, np.ndarray) and given.dtype == object)):
            return self._observations(given)

        def part(path: tuple[Any, ...]) -> np.ndarray:
            values = own_array(follow(observations, path))
            values[ended] = [own_array(follow(given[index], path))[()] for index in ended.nonzero()[0]]
            return values

        return self._observations(nest(self.observation_space, part))


def _without_wrappers_for_one_copy(env: Any) -> Any:
    """Take out those that `gymnasium.make` adds, which would treat the whole batch as one episode. Others stay."""
    kept = [layer for layer in layers_of(env) if type(layer) not in _FOR_ONE_COPY]
    for outer, inner in pairwise(kept):
        for name in ("env", "_env"):
            if type(vars(outer).get(name)) in _FOR_ONE_COPY:
                setattr(outer, name, inner)
    return kept[0]


def _without_empty_parts(space: spaces.Space[Any]) -> spaces.Space[Any]:
    """Leave out each Dict that has no keys, as ManiSkill's `extra` may."""
    if not isinstance(space, spaces.Dict):
        return space
    parts = ((key, _without_empty_parts(part)) for key, part in space.items())
    return spaces.Dict([(key, part) for key, part in parts if not isinstance(part, spaces.Dict) or part.spaces])
