"""Find inputs whose changes are too fine for float32, in which the labels and the student hold them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.spaces.nesting import KeyPath, follow, leaves_of

_MOST_COPIES, _MOST_WIDTH, _FEWEST_ROWS, _MOST_ROWS = 8, 2000, 20, 2000
_ENOUGH_EPISODES = 5
_FEWEST_LEVELS = 30  # Steps of float32 in one standard deviation.
# Below these sizes, so small a spread is more likely a constant with some jitter.
_LARGE, _LARGE_IN_FLOAT32, _HUGE, _LEAST_SPREAD = 10, 1e5, 1e6, 1e-7


class PrecisionWatch:
    """This keeps the first observations as the environment gave them, and judges them once."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        """`space` is the part of the observation that the student sees."""
        boxes = ((path, leaf) for path, leaf in leaves_of(space) if isinstance(leaf, spaces.Box))
        self._values: dict[KeyPath, list[np.ndarray]] = {
            path: [] for path, leaf in boxes if leaf.low.itemsize >= 4 and 0 < leaf.low.size <= _MOST_WIDTH
        }
        self._rows = self._episodes = 0
        self.has_found = False

    def add(self, batches: Sequence[Any], episodes: int) -> None:
        """Take the observations of consecutive steps, in which this many episodes ended."""
        for path, kept in self._values.items():
            steps = np.array([follow(batch, path)[:_MOST_COPIES] for batch in batches[:_MOST_ROWS]])
            kept.append(steps.reshape(*steps.shape[:2], -1))
        if self._values:
            self._rows, self._episodes = self._rows + steps.shape[0] * steps.shape[1], self._episodes + episodes
            if self._rows >= (_MOST_ROWS if self._episodes < _ENOUGH_EPISODES else _FEWEST_ROWS):
                self.judge()

    def judge(self) -> None:
        if self._rows < _FEWEST_ROWS:
            return
        values, self._values = self._values, {}
        for path, parts in values.items():
            self.has_found |= _judge(path, parts)


def _judge(path: KeyPath, parts: list[np.ndarray]) -> bool:
    """Report the numbers of one part of the observation that are lost, and say whether there are any."""
    rows = np.concatenate([part.reshape(-1, part.shape[2]) for part in parts], dtype=np.float64)
    moves = np.concatenate(
        [np.abs(np.diff(part.astype(np.float64), axis=0)).reshape(-1, rows.shape[1]) for part in parts]
    )
    size, spread = np.median(np.abs(rows), axis=0), rows.std(0)
    grain = np.spacing(size.astype(np.float32)).astype(np.float64)
    is_large = size >= (_LARGE_IN_FLOAT32 if parts[0].dtype == np.float32 else _LARGE)
    is_lost = is_large & (spread > np.maximum(_LEAST_SPREAD, 1e-12 * size)) & (spread < _FEWEST_LEVELS * grain)
    # Positions may spread over kilometres, while the task is about the centimetres between two of them.
    is_lost |= (size >= _HUGE) & (2 * ((moves > 0) & (moves < grain)).sum(0) > np.maximum((moves > 0).sum(0), 10))
    if is_lost.any():
        first, what = is_lost.argmax(), f"observation's {list(path)}" if path else "observation"
        findings.warn(
            "float32-resolution",
            f"The student takes float32, which loses the signal in the numbers "
            f"{np.array2string(is_lost.nonzero()[0], threshold=6)} of the {what}. Near {size[first]:,.7g} float32 "
            f"steps by {grain[first]:.2g}, which is too coarse for their changes. Subtract an origin in the "
            "environment, or give positions relative to the goal.",
            lasting=True,
        )
    return bool(is_lost.any())
