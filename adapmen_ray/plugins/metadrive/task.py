"""This module chooses the scenarios on which a run trains, validates and tests."""

import importlib
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from adapmen_ray.envs.simulators import Simulator
from adapmen_ray.envs.tasks import Env, Split, Task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.plugins.metadrive import METADRIVE_ID, SCENARIOS
from adapmen_ray.plugins.metadrive.env import MetaDriveEnv


class MetaDriveTask(Task):
    """This task picks each episode by the number of its scenario, and not by a seed."""

    one_per_process = is_trusted = True
    held_out_episodes, first_test_seed = len(SCENARIOS["test"]), SCENARIOS["test"][0]

    @classmethod
    def claim(cls, name: str, spec: EnvSpec | None, kwargs: dict[str, Any]) -> Task | None:
        if spec is None or spec.id != METADRIVE_ID:
            return None
        if "scenarios" in kwargs:
            raise AdapMenError(
                "A run picks its own scenarios for training, validation and test. Drop env_kwargs.scenarios."
            )
        return cls(name, spec, kwargs)

    def open(self, copies: int, **extra: Any) -> Env | Simulator:
        # The first reset would import it, but here that overlaps with the learner's import of torch.
        importlib.import_module(f"{__package__}.simulator")
        return super().open(copies, **extra)

    def keep_warm(self) -> None:
        MetaDriveEnv.keeps_maps = True

    def training_episode(self, seed: int, actor: int, actors: int, episode: int) -> dict[str, Any]:
        # Maps are slow to build, so an actor starts with a share of its own. Then it plays the rest, since the
        # actors that own those may be slow or missing.
        scenarios = np.random.default_rng(seed).permutation(SCENARIOS["train"])
        share = scenarios[actor % len(scenarios) :: actors]
        order = np.append(share, np.random.default_rng([seed, actor]).permutation(np.setdiff1d(scenarios, share)))
        return {"options": {"scenario": int(order[episode % len(order)])}}

    def held_out_episode(self, split: Split, index: int) -> dict[str, Any]:
        return {"options": {"scenario": SCENARIOS[split][index]}}
