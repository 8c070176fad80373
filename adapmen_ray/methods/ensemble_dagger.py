"""EnsembleDAgger (Menda et al., 2019): the student, and four more like it whose disagreement measures doubt."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from adapmen_ray.core.gate import Decision, Gate, GateContext, Step
from adapmen_ray.core.messages import PolicySnapshot, Rows, SampleBatch, prefixed, section
from adapmen_ray.core.method import Feedback, Method
from adapmen_ray.core.networks import TRAINED
from adapmen_ray.core.trainer import Trainer
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.students.inference import Forward, forward_pass
from adapmen_ray.students.memory import Memory

if TYPE_CHECKING:
    import torch

    from adapmen_ray.core.buffer import Buffer

_OTHER_MEMBERS = [f"member{index}" for index in range(1, 5)]


def doubt(head: ActionHead, members_outputs: list[np.ndarray]) -> np.ndarray:
    """The root of the members' variance."""
    return np.sqrt(np.var([head.beliefs(outputs) for outputs in members_outputs], 0).sum(1))


class EnsembleGate(Gate):
    """The expert takes over where there is too much doubt, or the student is too far from it."""

    def __init__(self, context: GateContext) -> None:
        super().__init__(context)
        self._memories = [Memory.of(context.architecture) for _ in _OTHER_MEMBERS]

    def receive(self, snapshot: PolicySnapshot, student: Forward) -> Forward:
        self._others = [forward_pass(snapshot.graph, section(snapshot.extras, name)) for name in _OTHER_MEMBERS]
        return student

    def doubt(self, step: Step) -> np.ndarray:
        others = (
            memory.run_beside(member, step.inputs, step.elapsed == 0) if memory else member(step.inputs)
            for member, memory in zip(self._others, self._memories, strict=True)
        )
        return doubt(self.head, [step.outputs, *others])

    def decide(self, step: Step) -> Decision:
        expert_actions, limits = self.expert.act(step.observations), self.options
        scores = np.maximum(self.doubt(step) / limits.doubt, self.distance(step, expert_actions) / limits.distance)
        return Decision(expert_actions, scores, scores > step.p)


class EnsembleTrainer(Trainer):
    """Trains every member on batches of its own."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        for name in _OTHER_MEMBERS:
            self.add_network(name, self.new_student())

    def extras(self) -> Rows:
        helpers = (
            prefixed(name, network.weights())
            for name, network in self.networks.items()
            if name not in ("student", TRAINED)
        )
        return {key: value for weights in helpers for key, value in weights.items()}

    def store(self, labels: Rows, batches: Sequence[SampleBatch]) -> dict[str, float]:
        """Reports the doubt where the expert has just stepped in, before the ensemble has learnt from it."""
        super().store(labels, batches)
        if not len(labels["action"]):
            return {"doubt": math.nan}
        return {"doubt": float(self.doubt(self.labels, self.labels.newest(len(labels["action"]))).mean())}

    def doubt(self, buffer: "Buffer", rows: "torch.Tensor") -> np.ndarray:
        import torch

        names = ("student", *_OTHER_MEMBERS)
        with torch.no_grad():
            outputs = [self.networks[name](self.take_inputs(buffer, rows, network=name)) for name in names]
        return doubt(self.head, [each.cpu().numpy() for each in outputs])

    def update(self, updates: int, decay: float, generator: np.random.Generator) -> "torch.Tensor":
        loss = super().update(updates, decay, generator)
        for name in _OTHER_MEMBERS:
            self.imitate(name, updates, decay, generator)
        return loss


class DistanceOption(Method.Options):
    """For gates that go by the distance to the expert's action."""

    distance: float = Field(
        0.3, gt=0, description="`ensemble-dagger`, `hg-dagger`: the expert takes over at this distance from its action."
    )


class EnsembleMethod(Method):
    """A method whose gate scores a step in multiples of its limits."""

    trainer = EnsembleTrainer
    expert_starts = True

    def rule(self, feedback: Feedback) -> float:
        """A budget scales the limits, so that all of it is used."""
        return 1 if feedback.affordable_rate is None else feedback.p_for_rate(feedback.affordable_rate)


class EnsembleDAgger(EnsembleMethod):
    """Gates on doubt and on distance."""

    class Options(DistanceOption):
        """The two limits."""

        doubt: float = Field(0.1, gt=0, description="`ensemble-dagger`: and at this deviation between the members.")

    gate = EnsembleGate
