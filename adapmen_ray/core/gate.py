"""A gate decides on each step who acts: the student or the expert."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from adapmen_ray.core.messages import Decision, PolicySnapshot, Rows, Step, Sums
from adapmen_ray.core.step_expert import StepExpert
from adapmen_ray.settings.schema import Settings
from adapmen_ray.students.architecture import Architecture

if TYPE_CHECKING:
    from adapmen_ray.core.trainer import Trainer


class GateContext(NamedTuple):
    """The context is all that a gate or an ask rule is made from."""

    expert: StepExpert
    architecture: Architecture
    settings: Settings
    options: Any  # The method's own.
    time_limit: int | None
    generator: np.random.Generator
    stores_queries: bool = False


class Gate:
    """A gate runs in each rollout actor, and sees every copy on every step."""

    takes_tensors = False  # It is written on the Array API and reads no observation, so steps can stay on a device.
    name: str | None = None  # The summary's `gate_name`.
    score_name: str | None = None  # Where the score stands for lost value, the report shows its tail under this name.

    def __init__(self, context: GateContext) -> None:
        self.expert, self.head = context.expert, context.architecture.head
        self.options, self.generator = context.options, context.generator

    @staticmethod
    def snapshot_extras(trainer: "Trainer") -> Rows:
        """Compute, in the learner, what the gate needs beside the student and p."""
        return {}

    def receive(self, snapshot: PolicySnapshot) -> None:
        """Take what the learner has sent, once for each round."""

    def add_exploration(self, outputs: np.ndarray) -> np.ndarray:
        """Return the outputs from which the student's action is chosen in training."""
        return outputs

    def decide(self, step: Step) -> Decision:
        raise NotImplementedError(f"{type(self).__name__} needs decide(self, step)")

    def distance(self, step: Step, expert_actions: np.ndarray) -> np.ndarray:
        """Return how far the student is from those actions: its chance of choosing another, or a length in units."""
        return self.head.distance(step.outputs, self.head.targets(expert_actions))

    def take_sums(self) -> Sums:
        """Return the named numbers gathered since the last call, and reset them. The metrics keep their totals."""
        return {}
