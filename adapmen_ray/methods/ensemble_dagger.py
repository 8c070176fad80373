"""EnsembleDAgger and HG-DAgger train four more networks like the student, whose disagreement measures doubt."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from adapmen_ray.core.gate import Gate, GateContext
from adapmen_ray.core.messages import Decision, PolicySnapshot, Rows, SampleBatch, Step, prefixed, section
from adapmen_ray.core.method import Feedback, Method
from adapmen_ray.core.networks import TRAINED
from adapmen_ray.core.rivalry import RIVALS
from adapmen_ray.core.trainer import Trainer
from adapmen_ray.methods.baselines import Baseline, misfit_of_budget
from adapmen_ray.settings.schema import Settings
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.students.policy import Policy

if TYPE_CHECKING:
    import torch

    from adapmen_ray.core.buffer import Buffer

_OTHER_MEMBERS = [f"member{index}" for index in range(1, 5)]
_LET_GO = 0.5  # HG-DAgger's script lets go at this share of the distance at which it takes over.


def doubt(head: ActionHead, members_outputs: list[np.ndarray]) -> np.ndarray:
    """Return the root of the members' variance."""
    return np.sqrt(np.var([head.beliefs(outputs) for outputs in members_outputs], 0).sum(1))


class EnsembleGate(Gate):
    """The expert takes over where there is too much doubt, or the student is too far from it."""

    name = "ensemble"

    def __init__(self, context: GateContext) -> None:
        super().__init__(context)
        self._members = {name: Policy(context.architecture) for name in _OTHER_MEMBERS}

    def receive(self, snapshot: PolicySnapshot) -> None:
        for name, member in self._members.items():
            member.load(snapshot.graph, section(snapshot.extras, name))

    def doubt(self, step: Step) -> np.ndarray:
        outputs = [step.outputs]
        for member in self._members.values():
            member.reset(step.elapsed == 0)
            outputs.append(member.shadow(step.inputs, step.masks))
        return doubt(self.head, outputs)

    def decide(self, step: Step) -> Decision:
        expert_actions, limits = self.expert.ask().actions, self.options
        scores = np.maximum(self.doubt(step) / limits.doubt, self.distance(step, expert_actions) / limits.distance)
        return Decision(expert_actions, scores, scores > step.p)


class ScriptedOperatorGate(Gate):
    """A script stands in for a person. It takes over at a distance, and holds on until the student is well back."""

    name = "scripted-operator"
    _in_control: np.ndarray = np.zeros(1, bool)  # Of the expert, in each environment copy.

    def decide(self, step: Step) -> Decision:
        expert_actions = self.expert.ask().actions
        limit = self.options.distance * np.where(self._in_control & (step.elapsed > 0), _LET_GO, 1)
        scores = self.distance(step, expert_actions) / limit
        self._in_control = scores > step.p
        return Decision(expert_actions, scores, self._in_control)


class EnsembleTrainer(Trainer):
    """This trains every member on batches of its own."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        for name in _OTHER_MEMBERS:
            self.add_network(name, self.new_student())

    def extras(self) -> Rows:
        others = self.networks.keys() - {"student", TRAINED, *RIVALS.values()}
        helpers = (prefixed(name, self.networks[name].weights()) for name in sorted(others))
        return {key: value for weights in helpers for key, value in weights.items()}

    def store(self, labels: Rows, batches: Sequence[SampleBatch]) -> dict[str, float]:
        """Store the labels, and report the doubt on them before the ensemble has learnt from them."""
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
    """This option is for gates that go by the distance to the expert's action."""

    distance: float = Field(
        0.3,
        gt=0,
        description="For `ensemble-dagger` and `hg-dagger`, the distance from the expert's action at which "
        "the expert takes over.",
    )


class EnsembleMethod(Baseline):
    """The gate of such a method scores a step in multiples of its limits."""

    ask_rule = None
    trainer = EnsembleTrainer

    def rule(self, feedback: Feedback) -> float:
        """Keep to the limits, or under a budget scale them so that all of it is used."""
        return 1 if feedback.affordable_rate is None else feedback.p_for_rate(feedback.affordable_rate)


class EnsembleDAgger(EnsembleMethod):
    """EnsembleDAgger (Menda et al., 2019) gates on doubt and on distance."""

    class Options(DistanceOption):
        """These are its two limits."""

        doubt: float = Field(
            0.1,
            gt=0,
            description="For `ensemble-dagger`, the deviation between the members at which the expert takes over.",
        )

    gate: type[Gate] = EnsembleGate

    @classmethod
    def misfit(cls, settings: Settings) -> str | None:
        return super().misfit(settings) or misfit_of_budget(settings)


class HGDAgger(EnsembleMethod):
    """In HG-DAgger (Kelly et al., 2019) an operator decides when to take over, and the ensemble only reports doubt."""

    class Options(DistanceOption):
        """This sets where the script takes over."""

    gate = ScriptedOperatorGate

    @classmethod
    def misfit(cls, settings: Settings) -> str | None:
        return super().misfit(settings) or misfit_of_budget(settings)
