"""Run a single console, for what ale-py's vector environment does not expose: the RAM and the colour screen."""

import random

import ale_py
import numpy as np
from ale_py import roms

from adapmen_ray.plugins.atari import FRAME_SKIP, MAX_FRAMES, STICKY


class Emulator:
    """An Emulator runs one game, with sticky actions by ALE's rule, frame by frame.

    It draws them from its own random generator, because ALE takes a seed only by reloading the ROM, which costs as much
    as 500 steps.
    """

    def __init__(
        self, game: str, repeat_action_probability: float = STICKY, max_num_frames_per_episode: int = MAX_FRAMES
    ) -> None:
        ale_py.ALEInterface.setLoggerMode(ale_py.LoggerMode.Error)
        self.ale = ale_py.ALEInterface()
        self.ale.setFloat("repeat_action_probability", 0)
        self.ale.setInt("random_seed", 0)
        self.ale.setInt("max_num_frames_per_episode", max_num_frames_per_episode)
        self.ale.loadROM(str(roms.get_rom_path(game)))
        self.actions = self.ale.getMinimalActionSet()
        self._switched_on = self.ale.cloneState(include_rng=True)
        self._sticky, self._dice, self.held = repeat_action_probability, random.Random(), ale_py.Action.NOOP

    def reset(self, seed: int | None) -> None:
        if seed is not None:
            self._dice.seed(seed)
        # Some games keep RAM through a reset, which would tie an episode to the one before.
        self.ale.restoreState(self._switched_on)
        self.ale.reset_game()
        self.held = ale_py.Action.NOOP

    def advance(self, action: int, frames: int = FRAME_SKIP) -> int:
        """Play the action for that many frames, and return the points scored."""
        points = 0
        for _ in range(frames):
            if self._dice.random() >= self._sticky:
                self.held = self.actions[action]
            points += self.ale.act(self.held)
        return points

    def ram(self) -> np.ndarray:
        return np.asarray(self.ale.getRAM())
