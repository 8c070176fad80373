"""Train an expert with Stable-Baselines3: SAC for continuous actions and DQN for discrete ones."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium
from gymnasium import spaces
from gymnasium.wrappers import ClipReward, FlattenObservation, TimeLimit
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.logger import Logger

from adapmen_ray.core.spaces import ContinuousActions, Observations, actions_of
from adapmen_ray.envs import evaluation
from adapmen_ray.envs.atari.games import game_of
from adapmen_ray.envs.tasks import Env, find_task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.fitting import sb3_checkpoint
from adapmen_ray.experts.fitting.folder import TrainingFolder
from adapmen_ray.experts.formats import sb3
from adapmen_ray.experts.lookup import ExpertSource
from adapmen_ray.settings.expert_schema import ExpertTrainingSettings


class _Episodes(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Lets the trainer choose each episode, and use the environment between two of them."""

    def __init__(self, env: Env, next_episode: Callable[[], dict[str, Any]]) -> None:
        super().__init__(env)
        self._next_episode = next_episode

    def reset(self, **_: Any) -> Any:
        return self.env.reset(**self._next_episode())


class ExpertTraining:
    def __init__(self, settings: ExpertTrainingSettings, folder: Path) -> None:
        self._settings, self._task = settings, find_task(settings.env, settings.env_kwargs)
        self.folder = TrainingFolder(folder, settings)
        self._env, self._game = self._task.make(), game_of(settings.env)
        observations = Observations(self._env.observation_space)
        env = self._env if observations.is_box else FlattenObservation(self._env)
        if self._game:  # DQN's usual step size assumes rewards of about 1.
            env = ClipReward(env, -1, 1)
        episodes = _Episodes(TimeLimit(env, settings.max_steps), self._between_episodes)
        self._algorithm, default_steps = _build(episodes, settings, observations.is_image)
        self.steps = settings.steps or default_steps
        if arrays := self.folder.open():
            sb3_checkpoint.restore(self._algorithm, arrays)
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
        model = replace(sb3.read_live(self._algorithm), action_space=env.action_space, library=None, game=self._game)
        policy = ExpertSource(model).teacher(env.observation_space, env.action_space).act
        starts = (self._task.held_out_episode("validation", index) for index in range(settings.validation_episodes))
        played = [evaluation.play(env, env.reset(**start)[0], policy, settings.max_steps) for start in starts]
        mean = evaluation.score(played)["return"]
        self.folder.save(self.steps_done, mean, model, sb3_checkpoint.arrays_of(self._algorithm))


def _build(env: Env, settings: ExpertTrainingSettings, on_images: bool) -> tuple[Any, int]:
    """The algorithm, and how many steps it takes by default."""
    actions = actions_of(env.action_space)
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
    if isinstance(actions, ContinuousActions):
        if not actions.bounded.all():
            raise AdapMenError(f"SAC needs bounded actions, and these are {actions.space}. Wrap the environment.")
        algorithm, steps = SAC(**shared, learning_starts=500, policy_kwargs=small), 20_000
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
