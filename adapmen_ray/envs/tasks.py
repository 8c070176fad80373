"""A task makes environments, and says which episodes train, validate and test."""

import importlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from adapmen_ray.envs import METADRIVE_ID
from adapmen_ray.envs.atari import games
from adapmen_ray.envs.metadrive import SCENARIOS
from adapmen_ray.envs.metadrive.env import MetaDriveEnv
from adapmen_ray.errors import AdapMenError, account_of
from adapmen_ray.settings.sources import suggestion

Env = gymnasium.Env[Any, Any]
Split = Literal["validation", "test"]
EnvCreator = Callable[[dict[str, Any]], Env]

# Held-out episodes are the same for every run, and training seeds lie above them all.
_FIRST_SEED = {"validation": 0, "test": 100_000, "train": 200_000}


@dataclass(frozen=True)
class Task:
    name: str
    source: EnvSpec | EnvCreator
    kwargs: dict[str, Any]

    one_per_process: ClassVar[bool] = False
    held_out_episodes: ClassVar[int] = 100_000

    def make(self, **extra: Any) -> Env:
        try:
            if isinstance(self.source, EnvSpec):
                return gymnasium.make(self.source, **{"disable_env_checker": True, **self.kwargs, **extra})
            return self.source({**self.kwargs, **extra})
        except AdapMenError:
            raise
        except Exception as error:
            cause = account_of(error) if not isinstance(error, TypeError | gymnasium.error.Error) else str(error)
            raise AdapMenError(f"Cannot make {self.name}. Check its packages and env_kwargs: {cause}") from error

    def make_native_batch(self, count: int) -> Any:
        """Gymnasium's own vector form of the environment, or None if it has none."""
        if not isinstance(self.source, EnvSpec) or self.source.vector_entry_point is None:
            return None
        try:
            return gymnasium.make_vec(self.source, count, "vector_entry_point", **self.kwargs)
        except (TypeError, gymnasium.error.Error):
            return None  # It lacks one of the keyword arguments or wrappers.

    def keep_warm(self) -> None:
        """This process will make many runs, so what is slow to build may outlive its environments."""

    def training_episode(self, seed: int, actor: int, actors: int, episode: int) -> dict[str, Any]:
        """The arguments of `reset` for an actor's n-th episode."""
        draw = int(np.random.SeedSequence([seed, actor, episode]).generate_state(1)[0])
        return {"seed": _FIRST_SEED["train"] + draw % (2**31 - _FIRST_SEED["train"])}

    def held_out_episode(self, split: Split, index: int) -> dict[str, Any]:
        return {"seed": _FIRST_SEED[split] + index}


class MetaDriveTask(Task):
    one_per_process = True
    held_out_episodes = len(SCENARIOS["test"])

    def keep_warm(self) -> None:
        MetaDriveEnv.keeps_maps = True

    def training_episode(self, seed: int, actor: int, actors: int, episode: int) -> dict[str, Any]:
        # Maps are slow to build and large, so each actor keeps to its own share.
        scenarios = np.random.default_rng(seed).permutation(SCENARIOS["train"])
        share = scenarios[actor % len(scenarios) :: actors]
        return {"options": {"scenario": int(share[episode % len(share)])}}

    def held_out_episode(self, split: Split, index: int) -> dict[str, Any]:
        return {"options": {"scenario": SCENARIOS[split][index]}}


@dataclass(frozen=True)
class AtariTask(Task):
    game: str

    def make_native_batch(self, count: int) -> Any:
        return games.make_vector(self.game, count, self.kwargs)


def _atari_task(name: str, game: str, kwargs: dict[str, Any]) -> Task:
    games.check_options(name, kwargs)
    spec = EnvSpec(games.id_of(game), "adapmen_ray.envs.atari.env:AtariEnv", kwargs={"game": game})
    return AtariTask(name, spec, kwargs, game)


def find_task(name: str, kwargs: dict[str, Any], creator: EnvCreator | None = None) -> Task:
    """The task holds the whole spec, so an id that only this process has registered still reaches the actors."""
    if creator is not None:
        return Task(name, creator, kwargs)
    if game := games.game_of(name):
        return _atari_task(name, game, kwargs)
    module, _, env_id = name.rpartition(":")
    if module:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise AdapMenError(f"env={name}: {error}. Install it, or run from the folder that holds it.") from None
    versions = [spec for spec in gymnasium.registry.values() if spec.id.rpartition("-v")[0] == env_id]
    spec = gymnasium.registry.get(env_id) or max(versions, key=lambda spec: spec.version or 0, default=None)
    if spec is None:
        advice = games.advice_on_old_id(env_id) or "If a module registers it, write env=module:Id."
        raise AdapMenError(f"'{env_id}' is not a Gymnasium id.{suggestion(env_id, gymnasium.registry)} {advice}")
    if spec.id == METADRIVE_ID and "scenarios" in kwargs:
        raise AdapMenError(
            "A run picks its own scenarios for training, validation and test. Drop env_kwargs.scenarios."
        )
    return (MetaDriveTask if spec.id == METADRIVE_ID else Task)(name, spec, kwargs)


def draw_without_a_screen() -> None:
    """Otherwise pygame probes for a screen and a sound card, and complains on a server."""
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")


def time_limit(env: Env) -> int | None:
    return env.spec.max_episode_steps if env.spec else None
