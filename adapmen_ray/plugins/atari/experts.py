"""Models that see an Atari game their own way: as RAM, or through the wrappers that they were trained behind."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cv2
import numpy as np
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.model import Model, ModelExpert
from adapmen_ray.plugins.atari import FRAME_SIDE, RAM_BYTES
from adapmen_ray.plugins.atari.env import AtariEnv, shrink
from adapmen_ray.plugins.atari.games import id_of

_FIRE = 1


class _Ram:
    """The console's memory as the observation."""

    must_fire = False

    def __init__(self, env: AtariEnv) -> None:
        self.observation = env.emulator.ram


class _WrappedScreen:
    """Stable-Baselines3's and CleanRL's wrappers. Both pool colour frames, begin each life as an episode, and press
    FIRE to start it. Their models never learnt to, so here the expert does."""

    def __init__(self, library: str, depth: int, env: AtariEnv) -> None:
        self._library, self._depth, self._ale = library, depth, env.ale
        self._fire_starts = env.get_action_meanings()[_FIRE] == "FIRE"
        self._begin_life(self._grey(env.ale.getScreenRGB()))
        env.watchers.append(self)

    def _grey(self, screen: np.ndarray) -> np.ndarray:
        if self._library == "sb3":
            return shrink(cv2.cvtColor(screen, cv2.COLOR_RGB2GRAY))
        return np.multiply(shrink(screen), [0.2125, 0.7154, 0.0721]).sum(-1).astype(np.uint8)

    def _begin_life(self, frame: np.ndarray) -> None:
        padding = np.zeros_like(frame) if self._library == "sb3" else frame
        self._frames = [*[padding] * (self._depth - 1), frame]
        self._lives, self.must_fire = self._ale.lives(), self._fire_starts

    def see(self, screen: np.ndarray, action: int) -> None:
        if 0 < self._ale.lives() < self._lives:
            self._begin_life(self._grey(screen))
            return
        self._frames = [*self._frames[1:], self._grey(screen)]
        self._lives, self.must_fire = self._ale.lives(), self.must_fire and action != _FIRE

    def observation(self) -> np.ndarray:
        return np.stack(self._frames)


class _ConsoleExpert:
    """It passes over the student's observations, and reads each console itself."""

    def __init__(self, model: ModelExpert, view: Callable[[AtariEnv], _Ram | _WrappedScreen]) -> None:
        self._model, self._view = model, view
        self._views: dict[int, _Ram | _WrappedScreen] = {}
        if hasattr(model, "act"):
            self.act = self._act
        if hasattr(model, "q"):
            self.q = self._q
        if hasattr(model, "greedy_values"):
            self.greedy_values = self._values

    def start_episode(self, index: int, env: Any) -> None:
        self._views[index] = self._view(env.unwrapped)

    def _look(self, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        views = [self._views[index] for index in copies.tolist()]
        return np.stack([view.observation() for view in views]), np.array([view.must_fire for view in views])

    def _act(self, observations: np.ndarray, copies: np.ndarray) -> np.ndarray:
        seen, must_fire = self._look(copies)
        return np.where(must_fire, _FIRE, self._model.act(seen))

    def _values(self, observations: np.ndarray, copies: np.ndarray) -> Any:
        seen, must_fire = self._look(copies)
        values = self._model.values(seen)
        # A life that never starts loses all of its value.
        values[must_fire, _FIRE] = values[must_fire].max(1) + np.maximum(np.abs(values[must_fire]).max(1), 1)
        return values

    def _q(self, observations: np.ndarray, actions: np.ndarray, copies: np.ndarray) -> Any:
        return self._values(observations, copies)[np.arange(len(actions)), actions]


def bind(model: Model, game: str, frames: spaces.Space[Any], actions: spaces.Space[Any]) -> Any:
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
