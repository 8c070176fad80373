"""A student's memory is one row of numbers for each environment copy, and is all zeros when an episode starts.

A row holds the last action, a 1, the last observation's vectors, and then what the network itself recalls.
"""

import numpy as np

from adapmen_ray.spaces.layout import STATE, Inputs
from adapmen_ray.students.architecture import Architecture

SUMMARY = 128  # The features to which images, or the user's module, reduce one observation.


class StateSizes:
    """These are the widths of the parts of a row of memory."""

    def __init__(self, architecture: Architecture) -> None:
        head, layout, is_ours = architecture.head, architecture.input_layout, architecture.module is None
        targets = head.targets(head.decode(np.zeros((1, head.size), np.float32)))
        self.action_is_an_index = targets.ndim == 1
        self.action = targets.size * architecture.last_action
        self.vectors = sum(layout.columns[name].shape[0] for name in layout.vectors) * is_ours
        self.last_step = self.action + 1 + self.vectors
        # What the network keeps of one step.
        self.percept = self.vectors + SUMMARY * bool(layout.images or not is_ours) + head.size * bool(self.action)
        memory = architecture.memory
        self.recalled = memory * self.percept if isinstance(memory, int) else architecture.memory_size
        self.whole = self.last_step + self.recalled


def example_inputs(architecture: Architecture, rows: int) -> Inputs:
    """Return made-up inputs for the first step of an episode."""
    inputs = architecture.input_layout.example(rows)
    if architecture.memory:
        inputs[STATE] = np.zeros((rows, StateSizes(architecture).whole), np.float32)
    return inputs
