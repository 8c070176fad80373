"""Model a drone in a vertical plane, with a load on a rod. The same code serves numbers and CasADi's symbols."""

from typing import Any

# A state is the drone's x, z and tilt, the rod's angle from hanging straight down, and then their four rates.
STATE_SIZE = 8
STEP_SECONDS = 0.05
ROOM = 3.0  # Walls, floor and ceiling are this far from the goal, in metres.
ROD = 0.6
ARM = 0.25
_GRAVITY, _DRONE_MASS, _LOAD_MASS, _INERTIA = 9.81, 1.0, 0.4, 0.08
_HOVER_THRUST = _GRAVITY * (_DRONE_MASS + _LOAD_MASS) / 2  # Of one rotor, at an action of 0.


def _rates(state: Any, action: Any, maths: Any) -> list[Any]:
    tilt, swing, swing_rate = state[2], state[3], state[7]
    left, right = _HOVER_THRUST * (1 + action[0]), _HOVER_THRUST * (1 + action[1])
    thrust = left + right
    tension = (
        _LOAD_MASS * (thrust * maths.cos(swing - tilt) + _DRONE_MASS * ROD * swing_rate**2) / (_DRONE_MASS + _LOAD_MASS)
    )
    return [
        *(state[index] for index in range(4, STATE_SIZE)),
        (tension * maths.sin(swing) - thrust * maths.sin(tilt)) / _DRONE_MASS,
        (thrust * maths.cos(tilt) - tension * maths.cos(swing)) / _DRONE_MASS - _GRAVITY,
        ARM * (right - left) / _INERTIA,
        thrust * maths.sin(tilt - swing) / (_DRONE_MASS * ROD),
    ]


def advance(state: Any, action: Any, maths: Any) -> list[Any]:
    """Return the state after one Runge-Kutta step. `maths` is a module with `sin` and `cos`."""

    def moved(rates: list[Any], share: float) -> list[Any]:
        return [state[index] + share * STEP_SECONDS * rate for index, rate in enumerate(rates)]

    first = _rates(state, action, maths)
    second = _rates(moved(first, 0.5), action, maths)
    third = _rates(moved(second, 0.5), action, maths)
    fourth = _rates(moved(third, 1), action, maths)
    return moved([(a + 2 * b + 2 * c + d) / 6 for a, b, c, d in zip(first, second, third, fourth, strict=True)], 1)
