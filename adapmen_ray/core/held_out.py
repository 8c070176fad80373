"""A label that has just arrived has not been trained on, so it tests the student at no cost in queries.

Those tests set how much dropout the student gets, and choose between it and a rival.
"""

from typing import TYPE_CHECKING

import numpy as np

from adapmen_ray.core.messages import Rows
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.transfers import to_host

if TYPE_CHECKING:
    from torch import Tensor

_MEMORY = 0.3  # The errors are running means over about this share of the labels so far.
_LARGEST_ERROR = 2  # In one row. A few states that are past saving must not decide anything.
_DROPOUT_PER_GAP, _MOST_DROPOUT = 0.5, 0.15


def error_of(head: ActionHead, outputs: "Tensor", targets: "Tensor", spreads: "Tensor") -> float:
    """Return the mean miss of an action's numbers, in deviations of the expert's own."""
    wanted = head.embed(targets)
    varies = spreads > 1e-5 * wanted.abs().amax(0)  # Any miss of a constant would swamp the rest.
    misses = ((head.embed(head.predict(outputs)) - wanted).abs() / spreads).where(varies, 0)
    return float(to_host(misses.mean(1).clamp(max=_LARGEST_ERROR).mean()))


class HeldOut:
    """This keeps the errors of the student and of any rival, on labels that they had not yet seen."""

    def __init__(self) -> None:
        self.labels, self.student, self.rival, self.on_seen_labels = 0, 0.0, 0.0, 0.0

    def add(self, labels: int, student: float, rival: float, on_seen_labels: float) -> None:
        """Take the mean errors on this many new labels, and the student's on those that it was trained on."""
        self.labels, self.on_seen_labels = self.labels + labels, on_seen_labels
        share = min(labels / (_MEMORY * self.labels), 1)
        self.student += share * (student - self.student)
        self.rival += share * (rival - self.rival)

    @property
    def dropout(self) -> float:
        """Return a share that grows with the gap between new and seen labels, which shows memorising."""
        return min(_DROPOUT_PER_GAP * max(self.student - self.on_seen_labels, 0), _MOST_DROPOUT)

    def state(self) -> Rows:
        return {name: np.array(value) for name, value in vars(self).items()}

    def restore(self, state: Rows) -> None:
        vars(self).update({name: value.item() for name, value in state.items()})
