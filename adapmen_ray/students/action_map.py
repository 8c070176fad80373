"""Map what the layers give, which is of about unit size, onto the scale on which the expert's actions vary.

The layers' part is `gain * layers + bias`, which the head squashes to the bounds. A shortcut may add a linear function
of the inputs to the action itself. So that part is squashed here to within `reach`, and the head's tanh is undone.
"""

from typing import NamedTuple

import numpy as np

from adapmen_ray.spaces.heads.base import ActionHead

NEARLY_ONE = 1 - 1e-6  # The inverse of tanh is finite here.
_LINEAR_RANGE = 1e4  # A tanh that is stretched this far beyond a number's size leaves it as it is.
_STEEPEST, _DEVIATIONS_OF_A_SHORTCUT = 2, 4
_REACH_OF_A_CLIP = 8  # In half-ranges. Such a tanh is nearly straight between the bounds.
_DEVIATIONS_OF_A_UNIT = 2  # An action that fills its range evenly then has about half of that range as its unit.


class ActionMap(NamedTuple):
    """A network keeps each of these as the weight `action_NAME`, with a number for each output."""

    unit: np.ndarray  # Of the loss and the gate, in half-ranges.
    gain: np.ndarray
    bias: np.ndarray
    reach: np.ndarray
    bound: np.ndarray  # It is 1 for an output that the head squashes.
    shortcut: np.ndarray  # It has a column for each standardised input.
    offset: np.ndarray  # Of the shortcut.

    @classmethod
    def of(
        cls,
        head: ActionHead,
        means: np.ndarray,
        deviations: np.ndarray,
        shortcut: np.ndarray,
        offsets: np.ndarray,
        shortcut_deviations: np.ndarray,
        clips: bool = False,
    ) -> "ActionMap":
        """Return the map that turns layers of 0 into these mean actions, and moves them by a deviation for each 1.

        One that `clips` meets the bounds with a corner, as a scripted controller does.
        """
        means, deviations = means * head.continuous, np.where(head.continuous, deviations, 1)
        bound = np.where(head.squashed, 1, _LINEAR_RANGE * (np.abs(means) + deviations + shortcut_deviations))
        reach = bound * (_REACH_OF_A_CLIP if clips else 1) + _DEVIATIONS_OF_A_SHORTCUT * shortcut_deviations
        rest = (means / reach).clip(-NEARLY_ONE, NEARLY_ONE)
        gain = np.minimum(deviations / (1 - rest**2), _STEEPEST * bound)
        units = np.where(head.continuous, _DEVIATIONS_OF_A_UNIT * deviations, 1)
        return cls(units, gain, reach * np.arctanh(rest), reach, bound, shortcut, offsets)

    def weights(self) -> dict[str, np.ndarray]:
        return {f"action_{name}": each.astype(np.float32) for name, each in self._asdict().items() if each.size}
