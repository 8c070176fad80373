"""Serve models that see an Atari game their own way: as RAM, or through the wrappers that they were trained behind."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.model import Model
from adapmen_ray.plugins.atari import FRAME_SIDE, RAM_BYTES
from adapmen_ray.plugins.atari.env import AtariEnv
from adapmen_ray.plugins.atari.frames import grey_of, shrink
from adapmen_ray.plugins.atari.games import id_of

_FIRE, _AFTER_FIRE = 1, 2
_FREE = -1  # No action is called for.


class _Ram:
    """This view gives the console's RAM as the observation."""

    needed_action = _FREE

    def __init__(self, env: AtariEnv) -> None:
        self.observation = env.emulator.ram


class _Starter:
    """This view asks for the two presses that start each life.

    Stable-Baselines3's and CleanRL's wrappers make those presses, so their models never learnt to, and here the expert
    has to. A sticky action can swallow a press, so each is repeated until the console has had it.
    """

    def __init__(self, env: AtariEnv) -> None:
        self._emulator, self._ale, self._lives = env.emulator, env.ale, env.ale.lives()
        meanings = env.get_action_meanings()
        self._presses = (_FIRE, _AFTER_FIRE) if meanings[_FIRE] == "FIRE" else ()
        self._pending: tuple[int, ...] = self._presses
        env.watchers.append(self)

    @property
    def needed_action(self) -> int:
        return self._pending[0] if self._pending else _FREE

    def see(self, screen: np.ndarray) -> None:
        has_lost_a_life, self._lives = 0 < self._ale.lives() < self._lives, self._ale.lives()
        if has_lost_a_life:
            self._pending = self._presses
        elif self._pending and self._emulator.held == self._emulator.actions[self._pending[0]]:
            self._pending = self._pending[1:]
        self._note(screen, has_lost_a_life)

    def _note(self, screen: np.ndarray, begins_a_life: bool) -> None:
        """Do nothing, since a model that reads the student's frames needs no screen of its own."""


class _WrappedScreen(_Starter):
    """This view reproduces both libraries' wrappers, which pool colour frames and begin each life as an episode."""

    def __init__(self, library: str, depth: int, env: AtariEnv) -> None:
        super().__init__(env)
        self._library, self._depth = library, depth
        self._note(env.ale.getScreenRGB(), begins_a_life=True)

    def _grey(self, screen: np.ndarray) -> np.ndarray:
        if self._library == "sb3":
            return shrink(grey_of(screen))
        red, green, blue = map(shrink, screen.transpose(2, 0, 1))
        return (0.2125 * red + 0.7154 * green + 0.0721 * blue).astype(np.uint8)

    def _note(self, screen: np.ndarray, begins_a_life: bool) -> None:
        frame = self._grey(screen)
        if begins_a_life:
            self._frames = [np.zeros_like(frame) if self._library == "sb3" else frame] * self._depth
        self._frames = [*self._frames[1:], frame]

    def observation(self) -> np.ndarray:
        return np.stack(self._frames)


class _ConsoleExpert:
    """This expert reads each console through a view. It uses the student's observations only if the view has none."""

    def __init__(self, model: Any, view: Callable[[AtariEnv], Any]) -> None:
        self._model, self._view = model, view
        self._views: dict[int, Any] = {}
        if hasattr(model, "act"):
            self.act = self._act
        if hasattr(model, "q"):
            self.q = self._q if hasattr(model, "values") else self._q_by_action
        if hasattr(model, "greedy_values"):
            self.greedy_values = self._values

    def start_episode(self, index: int, env: Any) -> None:
        self._views[index] = self._view(env.unwrapped)

    def _look(self, observations: np.ndarray, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        views = [self._views[index] for index in copies.tolist()]
        seen = np.stack([view.observation() for view in views]) if hasattr(views[0], "observation") else observations
        return seen, np.array([view.needed_action for view in views])

    def _act(self, observations: np.ndarray, copies: np.ndarray) -> np.ndarray:
        seen, needed = self._look(observations, copies)
        return np.where(needed == _FREE, self._model.act(seen), needed)

    def _values(self, observations: np.ndarray, copies: np.ndarray) -> Any:
        seen, needed = self._look(observations, copies)
        values, rows = self._model.values(seen), needed != _FREE
        # A life that never starts loses all of its value.
        values[rows, needed[rows]] = values[rows].max(1) + np.maximum(np.abs(values[rows]).max(1), 1)
        return values

    def _q_by_action(self, observations: np.ndarray, actions: np.ndarray, copies: np.ndarray) -> Any:
        seen, needed = self._look(observations, copies)
        values = self._model.q(seen, actions)
        return values + (actions == needed) * np.maximum(np.abs(values), 1)

    def _q(self, observations: np.ndarray, actions: np.ndarray, copies: np.ndarray) -> Any:
        return self._values(observations, copies)[np.arange(len(actions)), actions]


def bind(model: Any, game: str, frames: spaces.Space[Any], actions: spaces.Space[Any]) -> Any:
    if not isinstance(model, Model) or model.cells:
        expert = model.bind(frames, actions)
        needs_starting = getattr(model, "is_foreign_graph", False) and not hasattr(expert, "start_episode")
        return _ConsoleExpert(expert, _Starter) if needs_starting else expert
    if model.game not in (None, game):
        raise AdapMenError(f"The model {model.name} plays {id_of(str(model.game))}. Set env to that, or change expert.")
    shape = _input_shape(model)
    if shape == (RAM_BYTES,):
        return _ConsoleExpert(model.bind(spaces.Box(0, 255, shape, np.uint8), actions), _Ram)
    if model.library and shape[1:] == (FRAME_SIDE, FRAME_SIDE):
        view = partial(_WrappedScreen, model.library, shape[0])
        return _ConsoleExpert(model.bind(spaces.Box(0, 255, shape, np.uint8), actions), view)
    return model.bind(frames, actions)


def _input_shape(model: Model) -> tuple[int, ...]:
    if model.observation_space is not None:
        return model.observation_space.shape or ()
    (critic,) = model.critics  # CleanRL's file does not say.
    first = next(each for each in critic.features + critic.head if each.kind in ("dense", "convolution"))
    weight = first.arrays[0]
    return weight.shape[:1] if first.kind == "dense" else (weight.shape[1], FRAME_SIDE, FRAME_SIDE)
