"""Train an expert with Stable-Baselines3: SAC for continuous actions and DQN for discrete ones."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from gymnasium.wrappers import FlattenObservation, TimeLimit
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.logger import Logger

from adapmen_ray.core.adam import optimizer_arrays, restore_optimizer
from adapmen_ray.core.messages import Rows, prefixed, section
from adapmen_ray.envs import evaluation
from adapmen_ray.envs.lookup import find_task
from adapmen_ray.envs.tasks import Env
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.checked import CheckedExpert
from adapmen_ray.experts.fitting.folder import TrainingFolder
from adapmen_ray.experts.formats import sb3
from adapmen_ray.settings.expert_schema import ExpertTrainingSettings
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.box import BoxHead
from adapmen_ray.spaces.heads.discrete import DiscreteHead
from adapmen_ray.spaces.observations import Observations

_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class _Episodes(gymnasium.Wrapper[Any, Any, Any, Any]):
    """This wrapper lets the trainer choose each episode, and use the environment between two of them."""

    def __init__(self, env: Env, next_episode: Callable[[], dict[str, Any]]) -> None:
        super().__init__(env)
        self._next_episode = next_episode

    def reset(self, **_: Any) -> Any:
        return self.env.reset(**self._next_episode())


class ExpertTraining:
    """ExpertTraining trains, validates and checkpoints one expert."""

    def __init__(self, settings: ExpertTrainingSettings, folder: Path) -> None:
        self._settings, self._task = settings, find_task(settings.env, settings.env_kwargs)
        self.folder = TrainingFolder(folder, settings)
        self._env = self._task.make()
        observations = Observations(self._env.observation_space)
        env = self._env if observations.is_box else FlattenObservation(self._env)
        env = self._task.for_reinforcement(env)
        episodes = _Episodes(TimeLimit(env, settings.max_steps), self._between_episodes)
        self._algorithm, default_steps = _build(episodes, settings, observations.is_image)
        self.steps = settings.steps or default_steps
        if arrays := self.folder.open():
            _restore(self._algorithm, arrays)
            self._algorithm.set_random_seed((settings.seed + self.steps_done) % 2**32)

    @property
    def steps_done(self) -> int:
        return int(self._algorithm.num_timesteps)

    def run(self, on_step: Callable[[], None]) -> None:
        def go_on(*_: Any) -> bool:
            on_step()
            return True

        with contextlib.closing(self._env):
            if self.steps_done < self.steps:
                left = self.steps - self.steps_done
                self._algorithm.learn(left, go_on, reset_num_timesteps=False)
            if self.folder.is_behind(self.steps_done):
                self._validate_and_save()

    def _between_episodes(self) -> dict[str, Any]:
        # MetaDrive cannot play a validation episode in the middle of a training one.
        if self.folder.is_due(self.steps_done, math.ceil(self.steps / self._settings.validations)):
            self._validate_and_save()
        status = self.folder.status
        status["episodes"] += 1
        return self._task.training_episode(self._settings.seed, 0, 1, status["episodes"] - 1)

    def _validate_and_save(self) -> None:
        env, settings = self._env, self._settings
        spaces = env.observation_space, env.action_space
        learnt = sb3.read_live(self._algorithm)
        model = replace(learnt, action_space=env.action_space, library=None)
        if isinstance(env.observation_space, gymnasium.spaces.Dict):
            # The file then says in which order the keys were flattened.
            model = replace(model, observation_space=env.observation_space)
        policy = CheckedExpert(model.bind(*spaces), Observations(env.observation_space), head_for(env.action_space)).act
        starts = (self._task.held_out_episode("validation", index) for index in range(settings.validation_episodes))
        played = [
            evaluation.play(env, env.reset(**start), lambda seen, _: policy(seen), settings.max_steps)
            for start in starts
        ]
        mean = evaluation.score(played)["return"]
        self.folder.save(self.steps_done, mean, self._task.mark_model(model), _checkpoint_of(self._algorithm))


def _build(env: Env, settings: ExpertTrainingSettings, on_images: bool) -> tuple[Any, int]:
    """Return the algorithm, and the number of steps that it takes by default."""
    actions = head_for(env.action_space)
    shared: dict[str, Any] = {
        "policy": "CnnPolicy" if on_images else "MlpPolicy",
        "env": env,
        "learning_rate": settings.lr or (1e-4 if on_images else 1e-3),
        "gamma": settings.discount,
        "buffer_size": settings.buffer_size,
        "seed": settings.seed,
    }
    small = {"net_arch": [128, 128] if spaces.flatdim(env.observation_space) <= 32 else [256, 256]}
    algorithm: Any
    if isinstance(actions, BoxHead):
        if not actions.bounded.all():
            raise AdapMenError(f"SAC needs bounded actions, and these are {actions.space}. Wrap the environment.")
        algorithm, steps = SAC(**shared, learning_starts=500, policy_kwargs=small), 20_000
    elif not isinstance(actions, DiscreteHead):
        raise AdapMenError(
            f"SAC and DQN need Box or Discrete actions, and these are {actions.space}. Wrap the environment."
        )
    elif actions.start:
        raise AdapMenError(f"DQN needs actions that start at 0, and these are {actions.space}. Wrap the environment.")
    elif on_images:
        algorithm = DQN(**shared, learning_starts=10_000, target_update_interval=1000, exploration_final_eps=0.01)
    else:
        rounds: dict[str, Any] = {"train_freq": 128, "gradient_steps": 64, "target_update_interval": 128}
        algorithm = DQN(
            **shared, **rounds, batch_size=128, learning_starts=1000, exploration_fraction=0.2, policy_kwargs=small
        )
        steps = 60_000
    algorithm.set_logger(Logger(None, []))
    return algorithm, 1_000_000 if on_images else steps


def _checkpoint_of(algorithm: Any) -> Rows:
    """Return the training state of SAC or DQN as plain arrays. Stable-Baselines3's own files hold pickles."""
    replay = algorithm.replay_buffer
    arrays = {f"weights/{name}": value.detach().cpu().numpy() for name, value in _tensors(algorithm).items()}
    arrays |= {f"replay/{name}": getattr(replay, name)[: replay.size()] for name in _REPLAY}
    arrays["counters"] = np.array([algorithm.num_timesteps, replay.pos, replay.full])
    for owner, optimizer in _optimizers(algorithm).items():
        arrays |= prefixed(owner, optimizer_arrays(optimizer))
    return arrays


def _restore(algorithm: Any, arrays: Rows) -> None:
    replay = algorithm.replay_buffer
    for name, tensor in _tensors(algorithm).items():
        tensor.data.copy_(torch.tensor(arrays[f"weights/{name}"]))
    for name, values in section(arrays, "replay").items():
        getattr(replay, name)[: len(values)] = values
    algorithm.num_timesteps, replay.pos, replay.full = arrays["counters"].tolist()
    for owner, optimizer in _optimizers(algorithm).items():
        restore_optimizer(optimizer, section(arrays, owner))


def _tensors(algorithm: Any) -> dict[str, torch.Tensor]:
    entropy = {"log_ent_coef": algorithm.log_ent_coef} if hasattr(algorithm, "actor") else {}
    return {**algorithm.policy.state_dict(), **entropy}


def _optimizers(algorithm: Any) -> dict[str, torch.optim.Optimizer]:
    if not hasattr(algorithm, "actor"):
        return {"q": algorithm.policy.optimizer}
    return {
        "actor": algorithm.actor.optimizer,
        "critic": algorithm.critic.optimizer,
        "entropy": algorithm.ent_coef_optimizer,
    }
