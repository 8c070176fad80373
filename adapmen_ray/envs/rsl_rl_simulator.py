"""Step a batch that has the interface of rsl_rl's VecEnv, as Isaac Lab, mjlab and MuJoCo Playground offer it."""

import contextlib
import sys
from numbers import Real
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.envs.simulators import (
    FINAL_OBSERVATIONS,
    Simulator,
    Stepped,
    attribute_of,
    final_observations_in,
    own_array,
)
from adapmen_ray.errors import AdapMenError

# A wider clip only guards against a policy that diverges. As the actions' range, it would make every miss look small.
_WIDEST_RANGE = 10


class RslRlSimulator(Simulator):
    """This wraps rsl_rl's VecEnv. Its observation groups become the keys of a Dict, and its clip the actions' range."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        groups = self._present_groups()
        self.observation_space, self._clip = _space_of(groups), self._action_clip()
        self.bound_actions(self._clip if self._clip <= _WIDEST_RANGE else np.inf)
        self._observations(groups)

    def bound_actions(self, bound: float) -> None:
        self.action_space = spaces.Box(-bound, bound, (int(self.source.num_actions),))
        self._clips_unseen, self.clips_actions = self._clip < bound, self._clip == bound

    def _action_clip(self) -> float:
        clip = getattr(self.source, "clip_actions", None)
        return float(clip) if isinstance(clip, Real) and not isinstance(clip, bool) and float(clip) > 0 else np.inf

    def _present_groups(self) -> Any:
        given = self.source.get_observations()
        groups = _groups_of(*given) if isinstance(given, tuple) and len(given) == 2 else given
        if not hasattr(groups, "items"):
            raise AdapMenError(
                f"The simulator's get_observations() gave a {type(given).__name__}. "
                "Return a TensorDict of observation groups, as rsl_rl's VecEnv asks."
            )
        return groups

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        self._seed(seed)
        if hasattr(self.source, "reset"):
            given = self.source.reset()
            self.infos.show(given[-1] if isinstance(given, tuple) else getattr(self.source, "extras", {}))
        else:  # The interface has none, but it lets a runner move the clocks. So every copy runs out of time.
            self.source.episode_length_buf = self.source.episode_length_buf * 0 + self.source.max_episode_length
            self.step(np.zeros((self.num_envs, int(self.source.num_actions)), np.float32))
        self._rewind_clocks()
        return self._observations(self._present_groups()), {}

    def _seed(self, seed: int) -> None:
        if callable(getattr(self.source, "seed", None)):
            self.source.seed(seed)
        elif "torch" in sys.modules:  # The interface has no seed, and most simulators draw from torch's generator.
            sys.modules["torch"].manual_seed(seed)

    def step(self, actions: Any) -> Stepped:
        largest = abs(actions).max() if self._clips_unseen else 0
        given, rewards, dones, extras = self.source.step(self._actions(actions))
        # Isaac Lab leaves the time-outs out of `extras` if a task has a finite horizon, but they are no crashes.
        time_outs = extras["time_outs"] if "time_outs" in extras else attribute_of(self.source, "reset_time_outs")
        self._note_endings(dones)
        groups, extras, rewards, dones, time_outs, largest = self._fetch(
            _groups_of(given, extras), self._with_success_term(extras, dones), rewards, dones, time_outs, largest
        )
        self.infos.show(extras)
        if largest > self._clip:
            self._report(
                "simulator-clips",
                f"The simulator clips actions to ±{self._clip:g}, and was given larger ones, so a label may differ "
                "from the action that ran. Check the expert's scale, or clip its actions yourself.",
            )
        ended = self._per_copy("dones", dones, bool)
        truncated = ended & (time_outs is not None and self._per_copy("time_outs", time_outs, bool))
        known: dict[str, Any] = self._known_info(extras)
        if ended.any() and hasattr(final := final_observations_in(extras), "items"):
            with contextlib.suppress(KeyError):  # It need hold only some of the groups.
                known[FINAL_OBSERVATIONS] = self._observations(final)
        rewards = self._per_copy("rewards", rewards, np.float64)
        if ended.all():
            self._rewind_clocks()
        return self._observations(groups), rewards, ended & ~truncated, truncated, known


class PlaygroundSimulator(RslRlSimulator):
    """This wraps MuJoCo Playground's RSLRLBraxWrapper, which draws each copy's start from a fixed random key.

    A copy that ends also goes back to that same start. So all get new keys once an episode's length has passed.
    """

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self._first_keys = source.key_reset
        self._seed(0)

    @staticmethod
    def fits(env: Any) -> bool:
        return hasattr(getattr(env, "key_reset", None), "shape")

    def _action_clip(self) -> float:
        return 1.0

    def _seed(self, seed: int) -> None:
        self._generator = np.random.default_rng(seed)
        self._draw_keys()

    def _draw_keys(self) -> None:
        # A JAX key is a pair of integers, and any pair will do. So JAX need not be imported.
        self.source.key_reset, self._steps_with_keys = self._first_keys ^ int(self._generator.integers(2**31)), 0

    def step(self, actions: Any) -> Stepped:
        observations, rewards, terminated, truncated, known = super().step(actions)
        self._steps_with_keys += 1
        if (terminated | truncated).all() or self._steps_with_keys >= (self.time_limit or np.inf):
            self._draw_keys()
            self.source.reset()
            observations, truncated = self._observations(self._present_groups()), ~terminated
            self._note_endings(np.ones_like(terminated))
        return observations, rewards, terminated, truncated, known


def _groups_of(observations: Any, extras: Any) -> Any:
    """Return the groups by name. rsl_rl 2 gives the policy's as a bare tensor, and the others in `extras`."""
    if hasattr(observations, "items") or not hasattr(extras, "get"):
        return observations
    others = extras.get("observations", {})
    return {"policy": observations} | {
        key: part for key, part in others.items() if key != "policy" and part is not None
    }


def _space_of(batch: Any) -> spaces.Space[Any]:
    if hasattr(batch, "items"):
        return spaces.Dict([(key, _space_of(part)) for key, part in batch.items()])
    array = own_array(batch)
    if array.dtype == np.uint8:
        return spaces.Box(0, 255, array.shape[1:], np.uint8)
    return spaces.Box(-np.inf, np.inf, array.shape[1:])
