"""Close-ups rescue the student of an expert that works in phases, and blur that of a smooth one.

So two students learn from the same batches: a smooth one, and a piecewise one that has close-ups and clips its
actions. Whichever predicts new labels better is the student, and the other is its rival.
"""

from typing import TYPE_CHECKING

import numpy as np

from adapmen_ray.core.held_out import HeldOut
from adapmen_ray.core.messages import Rows
from adapmen_ray.core.networks import TRAINED, NetworkSet
from adapmen_ray.core.phases import Phases

if TYPE_CHECKING:
    from adapmen_ray.students.network import Network

RIVALS = {"student": "rival", TRAINED: "trained_rival"}  # The name of each network's counterpart.
_DECISIVE_LABELS = 1000


class Rivalry:
    """This keeps the close-ups, and knows which of the two students has them."""

    def __init__(self, networks: NetworkSet, inputs: int) -> None:
        self._networks, self.phases = networks, Phases(inputs)
        self.is_open, self.student_has_close_ups = True, False

    def judge(self, held_out: HeldOut) -> None:
        """Let the two change places if the rival is ahead."""
        if held_out.rival < held_out.student:
            for name in RIVALS.keys() & self._networks.networks.keys():
                self._networks.exchange(name, RIVALS[name])
            held_out.student, held_out.rival = held_out.rival, held_out.student
            self.student_has_close_ups = not self.student_has_close_ups
        self.is_open = held_out.labels < _DECISIVE_LABELS

    def begin_round(self, is_late: bool) -> list["Network"]:
        """Set every network's close-ups for the inputs' present scales. Return those that are piecewise."""
        self.is_open &= not is_late  # What is left of the run goes to the winner alone.
        with_them = []
        for name, network in self._networks.networks.items():
            is_rival = name in RIVALS.values()
            if is_rival and not self.is_open:
                continue
            if is_rival == self.student_has_close_ups:
                self.phases.remove_from(network)
            else:
                with_them.append(network)
        self.phases.apply_to(with_them)
        return with_them

    def state(self) -> Rows:
        return self.phases.state() | {"is_open": np.array(self.is_open), "chosen": np.array(self.student_has_close_ups)}

    def restore(self, state: Rows) -> None:
        self.phases.restore(state)
        self.is_open, self.student_has_close_ups = bool(state["is_open"]), bool(state["chosen"])
