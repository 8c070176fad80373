"""A student's memory as it acts: one row of numbers for each environment copy, which is zeros at an episode's start.

A row holds the last action, a 1, the last observation's vectors, and then what the network itself recalls.
"""

import numpy as np

from adapmen_ray.spaces.layout import NEXT_STATE, STATE, Inputs
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.inference import Forward

SUMMARY = 128  # The features to which images, or the user's module, reduce one observation.


class StateSizes:
    """The widths of a row's parts."""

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


class Memory:
    """Call `recall`, run the student on its result, and call `keep`."""

    def __init__(self, architecture: Architecture) -> None:
        self._head, self._sizes = architecture.head, StateSizes(architecture)
        self.state: np.ndarray | None = None

    @classmethod
    def of(cls, architecture: Architecture) -> "Memory | None":
        return cls(architecture) if architecture.memory else None

    def recall(self, inputs: Inputs, starting: np.ndarray) -> Inputs:
        """`starting` is true for the copies that are at an episode's first step."""
        if self.state is None:
            self.state = np.zeros((len(starting), self._sizes.whole), np.float32)
        return inputs | {STATE: np.where(starting[:, None], 0, self.state) if starting.any() else self.state}

    def keep(self, next_state: np.ndarray) -> None:
        self.state = next_state

    def overrule(self, takeovers: np.ndarray, actions: np.ndarray) -> None:
        """The next observation follows from the action that was executed, so that is the one to remember."""
        if self._sizes.action and self.state is not None and takeovers.any():
            self.state[takeovers, : self._sizes.action] = self._head.targets(actions[takeovers]).reshape(
                -1, self._sizes.action
            )

    def run(self, forward: Forward, inputs: Inputs, starting: np.ndarray) -> np.ndarray:
        """For a student that acts alone."""
        inputs = self.recall(inputs, starting)
        outputs = forward(inputs)
        self.keep(inputs[NEXT_STATE])
        return outputs

    def run_beside(self, forward: Forward, inputs: Inputs, starting: np.ndarray) -> np.ndarray:
        """For another network, on the student's own `inputs`, which say what was executed last."""
        if self.state is not None:
            self.state[:, : self._sizes.last_step] = inputs[STATE][:, : self._sizes.last_step]
        return self.run(forward, inputs, starting)


def example_inputs(architecture: Architecture, rows: int) -> Inputs:
    """Made-up observations, at the start of an episode."""
    inputs, memory = architecture.input_layout.example(rows), Memory.of(architecture)
    return memory.recall(inputs, np.ones(rows, bool)) if memory else inputs
