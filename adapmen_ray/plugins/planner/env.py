"""In `AdapMen/SlungLoad-v0`, a drone is thrown into a room, and must come to rest at its middle with the load still."""

import math
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from adapmen_ray.plugins.planner.dynamics import ARM, ROD, ROOM, STATE_SIZE, advance

_THROW = np.array([2.0, 1.8, 1.0, 1.0, 1.5, 1.5, 2.0, 2.0])  # Each part of a first state is uniform within ± this.
_PIXELS = 360


class SlungLoadEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """This environment takes the two rotors' thrusts. A step pays up to 1, and touching the room ends the episode."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 20}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None) -> None:
        self.render_mode = render_mode
        self.observation_space = spaces.Box(-np.inf, np.inf, (STATE_SIZE,), np.float32)
        self.action_space = spaces.Box(-1, 1, (2,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._state: list[float] = self.np_random.uniform(-_THROW, _THROW).tolist()
        return np.array(self._state, np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self._state = advance(self._state, np.clip(action, -1, 1).tolist(), math)
        x, z, _, swing = self._state[:4]
        has_crashed = max(abs(x), abs(z)) > ROOM
        reward = math.exp(-math.hypot(x, z, ROD * swing))
        return (
            np.array(self._state, np.float32),
            reward,
            has_crashed,
            False,
            {"is_success": not has_crashed and reward > 0.8},
        )

    def render(self) -> Any:
        from PIL import Image, ImageDraw

        def at(right: float, up: float) -> tuple[float, float]:
            return (1 + right / ROOM) * _PIXELS / 2, (1 - up / ROOM) * _PIXELS / 2

        x, z, tilt, swing = self._state[:4]
        picture = Image.new("RGB", (_PIXELS, _PIXELS), "white")
        draw, load = ImageDraw.Draw(picture), at(x + ROD * math.sin(swing), z - ROD * math.cos(swing))
        draw.circle(at(0, 0), 10, outline="#009e73", width=2)
        draw.line([at(x, z), load], "#555555", 2)
        draw.circle(load, 6, "#d55e00")
        draw.line([at(x + side * math.cos(tilt), z + side * math.sin(tilt)) for side in (-ARM, ARM)], "#0072b2", 6)
        return np.asarray(picture)
