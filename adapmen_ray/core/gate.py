"""A gate decides who acts. It makes the queries itself, so it may also decide without one."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np

from adapmen_ray.core.messages import PolicySnapshot, Sums, rows_of
from adapmen_ray.settings.schema import Settings
from adapmen_ray.spaces.layout import Inputs
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.inference import Forward


class Expert(Protocol):
    """What a gate may ask of an expert, on batches. Each row of an `act...` call counts as a query."""

    has_q: bool
    sees_every_step: bool

    def act(self, observations: Any) -> np.ndarray: ...

    def act_where(self, observations: Any, wanted: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """The expert's actions in the `wanted` rows, with as few queries as it allows."""

    def affordable(self, wanted: np.ndarray) -> np.ndarray:
        """Those of the `wanted` rows that a budget of queries can pay for."""

    def about(self, rows: np.ndarray) -> AbstractContextManager[None]:
        """Within this, a batch holds only the environment copies where `rows` is true."""

    def act_with_gaps(self, observations: Any, other_actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expert's actions, and Q(s, those) - Q(s, other_actions)."""

    def distribution(self, observations: Any) -> Any:
        """In the form that the action head reads, or None if the expert is deterministic."""


class Step(NamedTuple):
    """One step of all the actor's environment copies, with a row for each."""

    observations: Any  # As the expert takes them.
    inputs: Inputs  # As the student takes them.
    outputs: np.ndarray  # The student's raw outputs.
    student_actions: np.ndarray
    elapsed: np.ndarray  # The steps so far in each episode.
    p: float
    storable: np.ndarray | None = None  # Where an answer could become a label. None is everywhere.
    rate: float = 1  # The share of steps on which a budget of queries wants the first stage to ask.

    def only(self, rows: np.ndarray) -> "Step":
        names = ("observations", "inputs", "outputs", "student_actions", "elapsed")
        return self._replace(**{name: rows_of(getattr(self, name), rows) for name in names}, storable=None)


class Decision(NamedTuple):
    """A gate's answer, with a row for each environment copy."""

    expert_actions: np.ndarray
    gaps: np.ndarray  # The gate's scores, in the unit of p.
    takeovers: np.ndarray
    asked: np.ndarray | None = None  # The rows whose `expert_actions` are answers. None is all of them.


class GateContext(NamedTuple):
    """All that any gate is made from."""

    expert: Expert
    architecture: Architecture
    settings: Settings
    options: Any  # The method's own.
    time_limit: int | None
    generator: np.random.Generator
    stores_queries: bool = False


class Gate:
    """Runs in each rollout actor, on NumPy arrays."""

    name: str | None = None  # For the summary's `gate`.
    notice: str | None = None  # The user is told this when the run starts.

    def __init__(self, context: GateContext) -> None:
        self.expert, self.head = context.expert, context.architecture.head
        self.options, self.generator = context.options, context.generator

    def receive(self, snapshot: PolicySnapshot, student: Forward) -> Forward:
        """Called once for each version. Returns the student as it is to act in rollouts."""
        return student

    def decide(self, step: Step) -> Decision:
        raise NotImplementedError(f"{type(self).__name__} needs decide(self, step)")

    def distance(self, step: Step, expert_actions: np.ndarray) -> np.ndarray:
        """From the student to those actions: the chance of choosing another, or the distance in half-ranges."""
        return self.head.distance(step.outputs, self.head.targets(expert_actions))

    def take_sums(self) -> Sums:
        """What the gate has measured since the last call. The metrics keep a total for each name."""
        return {}
