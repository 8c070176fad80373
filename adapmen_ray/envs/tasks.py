"""A task makes environments, and says which episodes train, validate and test."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from adapmen_ray import migrations
from adapmen_ray.envs import making
from adapmen_ray.envs.gymnasium_simulator import without_inherited_modes
from adapmen_ray.envs.rsl_rl_simulator import RslRlSimulator
from adapmen_ray.envs.simulators import Simulator, is_batched
from adapmen_ray.errors import AdapMenError, account_of
from adapmen_ray.settings.secrets import scrubbed
from adapmen_ray.spaces.nesting import in_order_of, leaves_of

Env = gymnasium.Env[Any, Any]
Split = Literal["validation", "test"]
EnvCreator = Callable[[dict[str, Any]], Env]

# Held-out episodes are the same for every run, and training seeds lie above them all.
_FIRST_SEED = {"validation": 0, "test": 100_000, "train": 200_000}
_kept_simulators: dict[str, Simulator] = {}  # Many can be made only once in a process.


@dataclass(frozen=True)
class Task:
    """A Task stands for any Gymnasium environment. A plug-in subclasses it, and is listed in registry.TASKS."""

    name: str
    source: EnvSpec | EnvCreator | making.Factory
    kwargs: dict[str, Any]
    action_order: spaces.Space[Any] | None = field(default=None, kw_only=True)  # Its keys set the order of actions.

    curriculum_step: int | None = field(default=None, kw_only=True)
    one_per_process: ClassVar[bool] = False
    needs_every_answer: ClassVar[bool] = False  # Its students learn far less from the takeovers alone.
    is_trusted: ClassVar[bool] = False  # It is a simulation that keeps to its seeds, ends, and clips its actions.
    held_out_episodes: ClassVar[int] = 100_000
    first_test_seed: ClassVar[int] = _FIRST_SEED["test"]  # Users name a test episode by this plus its number.
    _keeps_simulators: ClassVar[bool] = False

    @classmethod
    def claim(cls, name: str, spec: EnvSpec | None, kwargs: dict[str, Any]) -> "Task | None":
        """Return the task of that name if it is of this kind, or else None. `spec` is Gymnasium's, if it has one."""
        return None if spec is None else cls(name, spec, kwargs)

    @classmethod
    def advice_on(cls, unknown_id: str) -> str | None:
        """Return advice on what to write instead, if the id is an old name for a task of this kind."""
        return None

    def for_student(self, action_space: spaces.Space[Any]) -> "Task":
        """Return the task for a stored student, which has these actions."""
        return replace(self, action_order=action_space)

    def make(self, **extra: Any) -> Env:
        """Make a single environment, for the commands that need one. A simulator that is only a batch is refused."""
        env = self.open(1, **extra)
        if isinstance(env, Simulator):
            env.close()
            raise AdapMenError(
                f"{self.name} exists only as a batch, and this needs a single environment. "
                "Use it with train, compare, evaluate or `expert check`, or name a single form of it."
            )
        return env

    def open(self, copies: int, **extra: Any) -> Env | Simulator:
        """Make an environment or a simulator. `copies` sizes a simulator that exists only as a batch, if it can."""
        env = self._open(copies, **extra)
        if self.curriculum_step is not None and isinstance(env, Simulator):
            env.go_to_curriculum_step(self.curriculum_step)
        ordered = in_order_of(env.action_space, self.action_order)
        if list(dict(leaves_of(ordered))) != list(dict(leaves_of(env.action_space))):
            env = env if isinstance(env, Simulator) else gymnasium.Wrapper(env)
            env.action_space = ordered
        return env

    def _open(self, copies: int, **extra: Any) -> Env | Simulator:
        ignores_clip = migrations.ignores_clip(self.action_order)
        key = repr((self.name, self.kwargs, copies, ignores_clip))
        if key in _kept_simulators:
            return _kept_simulators[key]
        with without_inherited_modes():
            env = self._make_any(copies, {**self.kwargs, **extra})
            if not is_batched(env):
                return env
            simulator = making.as_simulator(env)
        if ignores_clip and isinstance(simulator, RslRlSimulator):
            simulator.bound_actions(np.inf)
        if Task._keeps_simulators:
            _kept_simulators[key] = simulator
        return simulator

    def release(self, env: Env | Simulator) -> None:
        if env not in _kept_simulators.values():
            env.close()

    def _make_any(self, copies: int, kwargs: dict[str, Any]) -> Any:
        try:
            if isinstance(self.source, EnvSpec):
                return making.from_spec(self.source, copies, kwargs)
            if isinstance(self.source, making.Factory):
                return self.source(copies, kwargs)
            return self.source(kwargs)
        except AdapMenError:
            raise
        except Exception as error:
            cause = account_of(error) if not isinstance(error, TypeError | gymnasium.error.Error) else str(error)
            message = f"Cannot make {self.name}. Check its packages and env_kwargs: {cause}"
            raise AdapMenError(scrubbed(message, kwargs)) from error

    def make_native_batch(self, count: int) -> Any:
        """Make Gymnasium's own vector form of the environment, or return None if it has none."""
        if not isinstance(self.source, EnvSpec) or self.source.vector_entry_point is None:
            return None
        try:
            return gymnasium.make_vec(self.source, count, "vector_entry_point", **self.kwargs)
        except (TypeError, gymnasium.error.Error):
            return None  # It lacks one of the keyword arguments or wrappers.

    def bind_model(self, model: Any, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        """Make an expert from a `Model`, which may see the task differently from the student."""
        return model.bind(observation_space, action_space)

    def mark_model(self, model: Any) -> Any:
        """Return a `Model` that was trained on this task, marked with what `bind_model` must know of that."""
        return model

    def for_reinforcement(self, env: Env) -> Env:
        """Wrap the environment for training an expert on it."""
        return env

    def keep_warm(self) -> None:
        """Let what is slow to build outlive its environments, because this process will make many runs."""
        Task._keeps_simulators = True

    def training_episode(self, seed: int, actor: int, actors: int, episode: int) -> dict[str, Any]:
        """Return the arguments of `reset` for an actor's n-th episode."""
        draw = int(np.random.SeedSequence([seed, actor, episode]).generate_state(1)[0])
        return {"seed": _FIRST_SEED["train"] + draw % (2**31 - _FIRST_SEED["train"])}

    def held_out_episode(self, split: Split, index: int) -> dict[str, Any]:
        return {"seed": _FIRST_SEED[split] + index}


def draw_without_a_screen() -> None:
    """Give SDL dummy drivers. Otherwise pygame probes for a screen and a sound card, and complains on a server."""
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")


def time_limit(env: Env | Simulator) -> int | None:
    if isinstance(env, Simulator):
        return env.time_limit
    return env.spec.max_episode_steps if env.spec else None
