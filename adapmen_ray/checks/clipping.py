"""Notice an expert whose actions lie beyond the bounds of the action space, to which they are clipped."""

from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.spaces.nesting import follow, leaves_of

CLIPPED = "actions-clipped"
_MARGIN = 0.02  # In half-ranges. A solver keeps to its constraints only roughly.
_FEWEST_CLIPPED, _LEAST_SHARE = 3, 0.01
_FIRST_CALLS, _LATER_STRIDE = 200, 17


class ClippingWatch:
    """This looks at an expert's first answers, and then at a few of the later ones."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        self._leaves = {path: leaf for path, leaf in leaves_of(space) if isinstance(leaf, spaces.Box)}
        self._calls = self._rows = self._clipped = 0

    def add(self, answers: Any) -> None:
        """Take a batch of valid actions, as the expert gave them."""
        self._calls += 1
        if not self._leaves or (self._calls > _FIRST_CALLS and self._calls % _LATER_STRIDE):
            return
        for path, leaf in self._leaves.items():
            low, high = leaf.low.ravel().astype(np.float64), leaf.high.ravel().astype(np.float64)
            actions = np.asarray(follow(answers, path), np.float64).reshape(-1, len(low))
            excess = np.maximum(actions - high, low - actions)
            is_beyond = excess > _MARGIN * np.where(high - low < 1e30, (high - low) / 2, 1) + 1e-6
            self._rows, self._clipped = self._rows + len(actions), self._clipped + int(is_beyond.any(1).sum())
            if is_beyond.any() and self._clipped >= max(_FEWEST_CLIPPED, _LEAST_SHARE * self._rows):
                row, column = np.unravel_index(np.where(is_beyond, excess, 0).argmax(), excess.shape)
                self._leaves = {}
                findings.warn(
                    CLIPPED,
                    f"The expert's actions go beyond the action space, such as {actions[row, column]:.3g} where the "
                    f"bounds are {low[column]:.3g} and {high[column]:.3g}, and are clipped to the bounds. So it may "
                    "act worse here than in your own loop. Widen action_space if the environment takes such actions, "
                    "or check the expert's units. If clipping is right, do it in the expert.",
                )
                return
