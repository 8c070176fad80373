"""Play, learn, validate and checkpoint an expert that reads RAM."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from gymnasium import spaces

from adapmen_ray.core.messages import prefixed, section
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.fitting.folder import TrainingFolder
from adapmen_ray.experts.model import Critic, Model
from adapmen_ray.plugins.atari import RAM_BYTES
from adapmen_ray.plugins.atari.emulator import Emulator
from adapmen_ray.plugins.atari.games import check_options, game_of
from adapmen_ray.plugins.atari.ram.features import READINGS, Reading
from adapmen_ray.plugins.atari.ram.q_lambda import STRETCH, QLambda, Replay
from adapmen_ray.settings.expert_schema import ExpertTrainingSettings
from adapmen_ray.students.layers import Layers, run

_CONSOLES = 16
_REPLAYS_PER_STEP = 6
_RANDOM_STEPS = 5_000
_EXPLORING_STEPS = 100_000
_LEAST_EXPLORATION = 0.015


class RamTraining:
    """RamTraining does the work of `adapmen expert train reads=ram`."""

    def __init__(self, settings: ExpertTrainingSettings, folder: Path) -> None:
        if (game := game_of(settings.env)) is None:
            raise AdapMenError(f"reads=ram is for Atari games such as ALE/Pong-v5, not {settings.env}. Drop it.")
        check_options(settings.env, settings.env_kwargs)
        self._settings, self._game, self.steps = settings, game, settings.steps or 1_000_000
        self.folder = TrainingFolder(folder, settings)
        self._reading = READINGS.get(game, Reading())
        self._referee, *self._consoles = (Emulator(game, **settings.env_kwargs) for _ in range(1 + _CONSOLES))
        self._actions = len(self._referee.actions)
        torch.manual_seed(settings.seed)
        self._learner = QLambda(self._reading.layer(), self._actions, settings.lr or 5e-4, settings.discount)
        self._replay = Replay(settings.buffer_size, _CONSOLES)
        if arrays := self.folder.open():
            self._learner.restore(arrays)
            self._replay.columns = {name: column.copy() for name, column in section(arrays, "replay").items()}
            self._replay.written = int(arrays["written"])
        self._rng = np.random.default_rng([settings.seed, self.steps_done])

    @property
    def steps_done(self) -> int:
        return self._replay.written * _CONSOLES

    def run(self, on_step: Callable[[], None]) -> None:
        for console in self._consoles:
            self._start_game(console)
        every = math.ceil(self.steps / self._settings.validations)
        while self.steps_done < self.steps:
            for _ in range(STRETCH):
                self._play()
            if self.steps_done > _RANDOM_STEPS:
                self._learner.learn(self._replay.stretches(_CONSOLES * _REPLAYS_PER_STEP, self._rng))
            if self.folder.is_due(self.steps_done, every):
                self._validate_and_save()
            on_step()
        if self.folder.is_behind(self.steps_done):
            self._validate_and_save()

    def _start_game(self, console: Emulator) -> None:
        console.reset(int(self._rng.integers(2**31, 2**32)))  # Above the seeds of every held-out episode.

    def _play(self) -> None:
        ram = np.stack([console.ram() for console in self._consoles])
        explores = self._rng.random(_CONSOLES) < max(_LEAST_EXPLORATION, 1 - self.steps_done / _EXPLORING_STEPS)
        random_actions = self._rng.integers(self._actions, size=_CONSOLES)
        actions = np.where(explores, random_actions, self._learner.greedy_actions(ram))
        points, goes_on = np.zeros(_CONSOLES), np.ones(_CONSOLES)
        for index, console in enumerate(self._consoles):
            lives = console.ale.lives()
            points[index] = console.advance(actions[index])
            # A lost life counts as an ending, so that Q knows the danger long before the game is over.
            goes_on[index] = console.ale.lives() >= lives and not console.ale.game_over()
            if console.ale.game_over():
                self._start_game(console)
        self._replay.add(ram=ram, action=actions, reward=self._reading.rewards(points), goes_on=goes_on)

    def _validate_and_save(self) -> None:
        values = self._learner.layers()
        mean = float(np.mean([self._score(values, seed) for seed in range(self._settings.validation_episodes)]))
        ram = spaces.Box(0, 255, (RAM_BYTES,), np.uint8)
        critics = (Critic((), values),)
        model = Model("expert", ram, spaces.Discrete(self._actions), critics=critics, greedy=True, game=self._game)
        arrays = self._learner.state() | prefixed("replay", self._replay.columns)
        self.folder.save(self.steps_done, mean, model, arrays | {"written": np.array(self._replay.written)})

    def _score(self, values: Layers, seed: int) -> int:
        console, points = self._referee, 0
        console.reset(seed)
        for _ in range(self._settings.max_steps):
            points += console.advance(int(run(values, console.ram()[None].astype(np.float32)).argmax()))
            if console.ale.game_over():
                break
        return points
