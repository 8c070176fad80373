"""In `AdapMen/SlungLoad-v0`, a drone is thrown into a room, and must come to rest at its middle with the load still.

The drone flies in a vertical plane, with the load on a rod. The planner uses the same dynamics.
"""

import math
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

# A state is the drone's x, z and tilt, the rod's angle from hanging straight down, and then their four rates.
STATE_SIZE = 8
STEP_SECONDS = 0.05
ROOM = 3.0  # Walls, floor and ceiling are this far from the goal, in metres.
ROD = 0.6
ARM = 0.25
_GRAVITY, _DRONE_MASS, _LOAD_MASS, _INERTIA = 9.81, 1.0, 0.4, 0.08
_HOVER_THRUST = _GRAVITY * (_DRONE_MASS + _LOAD_MASS) / 2  # Of one rotor, at an action of 0.

_THROW = np.array([2.0, 1.8, 1.0, 1.0, 1.5, 1.5, 2.0, 2.0])  # Each part of a first state is uniform within ± this.
_PIXELS = 360


def _rates(state: Any, action: Any, maths: Any, mass_factor: float) -> list[Any]:
    tilt, swing, swing_rate = state[2], state[3], state[7]
    left, right = _HOVER_THRUST * (1 + action[0]), _HOVER_THRUST * (1 + action[1])
    thrust = left + right
    drone, load = mass_factor * _DRONE_MASS, mass_factor * _LOAD_MASS
    tension = load * (thrust * maths.cos(swing - tilt) + drone * ROD * swing_rate**2) / (drone + load)
    return [
        *(state[index] for index in range(4, STATE_SIZE)),
        (tension * maths.sin(swing) - thrust * maths.sin(tilt)) / drone,
        (thrust * maths.cos(tilt) - tension * maths.cos(swing)) / drone - _GRAVITY,
        ARM * (right - left) / _INERTIA,
        thrust * maths.sin(tilt - swing) / (drone * ROD),
    ]


def advance(state: Any, action: Any, maths: Any, mass_factor: float = 1) -> list[Any]:
    """Return the state after one Runge-Kutta step. `maths` gives `sin` and `cos`, for numbers or CasADi's symbols."""

    def moved(rates: list[Any], share: float) -> list[Any]:
        return [state[index] + share * STEP_SECONDS * rate for index, rate in enumerate(rates)]

    first = _rates(state, action, maths, mass_factor)
    second = _rates(moved(first, 0.5), action, maths, mass_factor)
    third = _rates(moved(second, 0.5), action, maths, mass_factor)
    fourth = _rates(moved(third, 1), action, maths, mass_factor)
    return moved([(a + 2 * b + 2 * c + d) / 6 for a, b, c, d in zip(first, second, third, fourth, strict=True)], 1)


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
