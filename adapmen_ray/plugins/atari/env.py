"""Offer one game as a Gymnasium environment. Its frames are those of ale-py's vector environment, bit for bit."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from adapmen_ray.plugins.atari import FRAME_SIDE, FRAME_SKIP, MAX_FRAMES, STACK, STICKY
from adapmen_ray.plugins.atari.emulator import Emulator
from adapmen_ray.plugins.atari.frames import shrink
from adapmen_ray.registry import LIVES_LOST, POINTS_LOST


class AtariEnv(gymnasium.Env[np.ndarray, int]):
    """An AtariEnv plays a whole game in each episode, and the reward is the unclipped score."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 60 // FRAME_SKIP}  # noqa: RUF012
    console_task = "Play the game, and score as many points as you can."

    def __init__(
        self,
        game: str,
        repeat_action_probability: float = STICKY,
        max_num_frames_per_episode: int = MAX_FRAMES,
        render_mode: str | None = None,
    ) -> None:
        self.emulator = Emulator(game, repeat_action_probability, max_num_frames_per_episode)
        self.ale = self.emulator.ale  # Where Gymnasium's own Atari environment has it.
        self.render_mode = render_mode
        self.observation_space = spaces.Box(0, 255, (STACK, FRAME_SIDE, FRAME_SIDE), np.uint8)
        self.action_space: Any = spaces.Discrete(len(self.emulator.actions))
        self.watchers: list[Any] = []  # Experts' views, which `see` each step's colour screen until a reset.
        self._pooled: np.ndarray | None = None

    def get_action_meanings(self) -> list[str]:
        return [action.name for action in self.emulator.actions]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.emulator.reset(seed)
        self.watchers, self._pooled = [], None
        self._frames = np.zeros((STACK, FRAME_SIDE, FRAME_SIDE), np.uint8)
        self._frames[-1] = shrink(self.ale.getScreenGrayscale())
        return self._frames, {}

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        ale, lives, in_colour = self.ale, self.ale.lives(), self.watchers or self.render_mode
        points = self.emulator.advance(action, FRAME_SKIP - 1)
        grey, colour = ale.getScreenGrayscale(), ale.getScreenRGB() if in_colour else None
        points += self.emulator.advance(action, 1)
        self._frames = np.concatenate((self._frames[1:], shrink(np.maximum(grey, ale.getScreenGrayscale()))[None]))
        if colour is not None:
            self._pooled = pooled = np.maximum(colour, ale.getScreenRGB())
            for watcher in self.watchers:
                watcher.see(pooled)
        lost = {LIVES_LOST: max(lives - ale.lives(), 0), POINTS_LOST: max(-points, 0)}
        return self._frames, float(points), ale.game_over(with_truncation=False), ale.game_truncated(), lost

    def render(self) -> Any:
        # Games draw some objects only on every other frame.
        return self.ale.getScreenRGB() if self._pooled is None else self._pooled
