"""Train an expert with Stable-Baselines3: SAC for continuous actions and DQN for discrete ones."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium
from gymnasium import spaces
from gymnasium.wrappers import FlattenObservation, TimeLimit
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.logger import Logger

from adapmen_ray.core.spaces import ContinuousActions, Observations, actions_of
from adapmen_ray.envs import evaluation
from adapmen_ray.envs.tasks import Env, find_task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.fitting import sb3_checkpoint
from adapmen_ray.experts.formats import native, sb3
from adapmen_ray.experts.lookup import ExpertSource
from adapmen_ray.settings.expert_schema import ExpertTrainingSettings

_FIXED_ON_RESUME = ("env", "env_kwargs", "seed", "discount", "buffer_size", "validation_episodes")


class _Episodes(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Lets the trainer choose each episode, and use the environment between two of them."""

    def __init__(self, env: Env, next_episode: Callable[[], dict[str, Any]]) -> None:
        super().__init__(env)
        self._next_episode = next_episode

    def reset(self, **_: Any) -> Any:
        return self.env.reset(**self._next_episode())


class ExpertTraining:
    """The folder holds the best expert so far, and a checkpoint from which the same command goes on."""

    def __init__(self, settings: ExpertTrainingSettings, folder: Path) -> None:
        self._settings, self._task = settings, find_task(settings.env, settings.env_kwargs)
        self.expert_file, self._checkpoint = folder / native.FILE_NAME, folder / "training.safetensors"
        if self.expert_file.exists() and not self._checkpoint.exists():
            raise AdapMenError(
                f"{folder} already holds an expert, and no checkpoint to go on from. Choose another --out."
            )
        self._env = self._task.make()
        observations = Observations(self._env.observation_space)
        env = self._env if observations.is_box else FlattenObservation(self._env)
        episodes = _Episodes(TimeLimit(env, settings.max_steps), self._between_episodes)
        self._algorithm, default_steps = _build(episodes, settings, observations.is_image)
        self.steps = settings.steps or default_steps
        self.status: dict[str, Any] = {"episodes": 0, "validated_at": 0, "return": None, "best_return": None}
        if self._checkpoint.exists():
            self._resume()
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise AdapMenError(f"Cannot make the folder {folder}: {error.strerror}. Choose another --out.") from None

    @property
    def steps_done(self) -> int:
        return int(self._algorithm.num_timesteps)

    def _resume(self) -> None:
        arrays, header = sb3_checkpoint.read(self._checkpoint)
        now = self._settings.model_dump(mode="json")
        for key in _FIXED_ON_RESUME:
            if header["settings"][key] != now[key]:
                raise AdapMenError(
                    f"{self._checkpoint.parent} was started with {key}={header['settings'][key]}. "
                    "Set that to go on with it, or choose another --out."
                )
        sb3_checkpoint.restore(self._algorithm, arrays)
        self._algorithm.set_random_seed((self._settings.seed + self.steps_done) % 2**32)
        self.status = header["status"]

    def run(self, on_step: Callable[[], None]) -> None:
        def go_on(*_: Any) -> bool:
            on_step()
            return True

        with contextlib.closing(self._env):
            if self.steps_done < self.steps:
                left = self.steps - self.steps_done
                self._algorithm.learn(left, go_on, reset_num_timesteps=False)
            if self.steps_done > self.status["validated_at"] or not self.expert_file.exists():
                self._validate_and_save()

    def _between_episodes(self) -> dict[str, Any]:
        # MetaDrive cannot play a validation episode in the middle of a training one.
        every = math.ceil(self.steps / self._settings.validations)
        if self.steps_done // every > self.status["validated_at"] // every:
            self._validate_and_save()
        self.status["episodes"] += 1
        return self._task.training_episode(self._settings.seed, 0, 1, self.status["episodes"] - 1)

    def _validate_and_save(self) -> None:
        env, settings = self._env, self._settings
        model = replace(sb3.read_live(self._algorithm), action_space=env.action_space)
        policy = ExpertSource(model).teacher(env.observation_space, env.action_space).act
        starts = (self._task.held_out_episode("validation", index) for index in range(settings.validation_episodes))
        played = [evaluation.play(env, env.reset(**start)[0], policy, settings.max_steps) for start in starts]
        mean, best = evaluation.score(played)["return"], self.status["best_return"]
        # On a tie the later model wins, because its Q has had longer to settle.
        improved = best is None or mean >= best or not self.expert_file.exists()
        self.status |= {"validated_at": self.steps_done, "return": mean, "best_return": mean if improved else best}
        about = {"settings": settings.model_dump(mode="json"), "status": self.status}
        if improved:
            native.write(self.expert_file, model, about)
        sb3_checkpoint.write(self._checkpoint, self._algorithm, about)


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
