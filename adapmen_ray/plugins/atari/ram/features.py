"""Choose the parts of a game's RAM that an expert reads. That only speeds learning: any game works with all 128 bytes.

Pong's, MsPacman's and Qbert's addresses are known from the AtariARI project. The others were read off traces of play.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adapmen_ray.plugins.atari import RAM_BYTES
from adapmen_ray.students.layers import Layer, layer


@dataclass(frozen=True)
class Axis:
    """An Axis gives a position for each of several objects: the byte at its address, minus the byte at `origin`."""

    addresses: Sequence[int]
    low: float
    high: float
    cells: int
    origin: int | None = None

    def to_cells(self) -> np.ndarray:
        """Return the affine map from RAM to positions in cells. Its last row is the offset."""
        weights = np.zeros((RAM_BYTES + 1, len(self.addresses)))
        weights[self.addresses, range(len(self.addresses))] = 1
        if self.origin is not None:
            weights[self.origin] -= 1
        weights[-1] = -self.low
        return weights * (self.cells - 1) / (self.high - self.low)


@dataclass(frozen=True)
class Reading:
    """A Reading says how one game's RAM becomes features, and how its points become rewards."""

    addresses: Sequence[int] = range(RAM_BYTES)  # Read as numbers and as bits.
    grids: Sequence[tuple[Axis, ...]] = ()  # Objects are drawn on these, in one dimension or two.
    reward_unit: float | None = None  # Rewards are the square root of points over this. None keeps only their sign.

    def layer(self) -> Layer:
        arrays: list[object] = [list(self.addresses)]
        for across, *rest in self.grids:
            down = rest[0] if rest else Axis(across.addresses, 0, 1, cells=1)
            arrays += [np.stack([across.to_cells(), down.to_cells()]), [across.cells, down.cells]]
        return layer("ram_features", *arrays)

    def rewards(self, points: np.ndarray) -> np.ndarray:
        return np.sign(points) * (np.sqrt(np.abs(points) / self.reward_unit) if self.reward_unit else 1)


_GHOSTS_X, _GHOSTS_Y = range(6, 10), range(12, 16)

READINGS = {
    "pong": Reading(
        addresses=(49, 50, 51, 54, 56, 58, 60),
        grids=(
            (Axis([49], 60, 204, 10), Axis([54], -54, 66, 21, origin=51)),
            (Axis([49], 60, 204, 10), Axis([54], 40, 210, 10)),
            (Axis([60], -24, 24, 9, origin=51),),
        ),
    ),
    "ms_pacman": Reading(
        addresses=(0, 1, 2, 3, 4, 56, *range(59, 101), 116, 117, 119),
        grids=(
            (Axis([10], 18, 158, 18), Axis([16], 2, 158, 14)),
            (Axis(_GHOSTS_X, -40, 40, 11, origin=10), Axis(_GHOSTS_Y, -60, 60, 11, origin=16)),
            (Axis(_GHOSTS_X, 18, 158, 7), Axis(_GHOSTS_Y, 2, 158, 7)),
        ),
        reward_unit=10,
    ),
    "beam_rider": Reading(
        addresses=(0, 16, *range(25, 50), 82, 84),
        grids=(
            (Axis([33, 34, 35], -68, 68, 17, origin=41), Axis([25, 26, 27], 0, 220, 11)),
            (Axis([36, 37, 38, 39], -68, 68, 9, origin=41), Axis([28, 29, 30, 31], 0, 220, 11)),
            (Axis([41], 94, 162, 17),),
        ),
    ),
    "enduro": Reading(
        addresses=(22, *range(26, 35), 45, 46, *range(49, 54), *range(55, 61)),
        grids=((Axis([46], 0, 256, 65),), (Axis([22], 0, 120, 9),), (Axis([59], 0, 128, 9),)),
    ),
    "qbert": Reading(grids=((Axis([43], 5, 149, 13), Axis([67], 25, 165, 11)),)),
}
