"""ThriftyDAgger (Hoque et al., 2021) asks for help in novel or risky states, and queries only then."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from adapmen_ray.core.gate import GateContext
from adapmen_ray.core.messages import Decision, PolicySnapshot, Rows, SampleBatch, Step, section
from adapmen_ray.core.method import Method
from adapmen_ray.core.trainer import NEXT_INPUTS
from adapmen_ray.methods.baselines import misfit_of_critic
from adapmen_ray.methods.ensemble_dagger import EnsembleGate, EnsembleMethod, EnsembleTrainer
from adapmen_ray.settings.schema import Settings

if TYPE_CHECKING:
    import torch

_DISCOUNT = 0.95
_TINY = 1e-6


class ThriftyGate(EnsembleGate):
    """The expert acts from a novel or risky state until the student agrees with it again."""

    name = "thrifty"

    def __init__(self, context: GateContext) -> None:
        super().__init__(context)
        self._architecture = context.architecture
        self._disagreement = np.zeros(1)  # At the expert's last step in each copy, in multiples of its limit.

    def receive(self, snapshot: PolicySnapshot) -> None:
        from adapmen_ray.students.network import ValueNetwork

        self._critic = ValueNetwork(self._architecture)
        self._critic.set_weights(section(snapshot.extras, "risk"))
        self._novel, self._risky, self._far = snapshot.extras["limits"]
        super().receive(snapshot)

    def decide(self, step: Step) -> Decision:
        scores = np.maximum(self.doubt(step) / self._novel, self._risk(step) / self._risky)
        scores = np.maximum(scores, self._disagreement * (step.elapsed > 0))
        decision = self._hand_over(step, scores)
        self._disagreement = decision.takeovers * self.distance(step, decision.expert_actions) / self._far
        return decision

    def _risk(self, step: Step) -> np.ndarray:
        import torch

        inputs = {name: torch.tensor(values) for name, values in step.inputs.items()}
        with torch.inference_mode():
            return self._critic.value(inputs, torch.tensor(self.head.targets(step.student_actions))).sigmoid().numpy()

    def _hand_over(self, step: Step, scores: np.ndarray) -> Decision:
        wanted = scores > step.p if step.storable is None else (scores > step.p) & step.storable
        answer = self.expert.ask(wanted)
        takeovers = wanted & answer.given
        return Decision(answer.actions, scores, takeovers, asked=takeovers)


class ThriftyTrainer(EnsembleTrainer):
    """This also learns risk, the discounted chance that an episode fails if the student goes on from here."""

    needs_every_step = True

    def __init__(self, *arguments: Any) -> None:
        from adapmen_ray.students.network import ValueNetwork

        super().__init__(*arguments)
        self._critic = self.add_network("risk", ValueNetwork(self.architecture))
        self._critic.get_parameter(f"layers.{len(self.architecture.hidden)}.bias").data.fill_(-4)
        self._steps = self.add_buffer("steps", max(self.settings.learner.buffer_size, 50_000))
        self._limits = np.ones(3)  # Of novelty, risk and the distance to the expert.

    def extras(self) -> Rows:
        return super().extras() | {"limits": self._limits}

    def store(self, labels: Rows, batches: Sequence[SampleBatch]) -> dict[str, float]:
        for rows in (batch.every_step for batch in batches):
            self._steps.add(self.columns(rows) | self.next_columns(rows) | {"failed": rows["failed"]})
        return super().store(labels, batches)

    def train(self, updates: int, decay: float, generator: np.random.Generator) -> float:
        import torch

        loss = super().train(updates, decay, generator)
        with torch.no_grad():
            self._set_limits(generator)
        return loss

    def update(self, updates: int, decay: float, generator: np.random.Generator) -> "torch.Tensor":
        loss, learner = super().update(updates, decay, generator), self.settings.learner
        (failures,) = self._steps.take(None, "failed")[0].nonzero(as_tuple=True)
        for rows in self._steps.draw(generator, updates, learner.batch_size):
            if len(failures):  # They are rare, so they get a tenth of each batch.
                share = learner.batch_size // 10
                rows[:share] = failures[rows[:share] % len(failures)]
            self.descend(self._risk_loss(rows), {"risk": self.learning_rate * decay})
        return loss

    def _risk_loss(self, rows: "torch.Tensor") -> "torch.Tensor":
        import torch

        actions, terminated, failed = self._steps.take(rows, "targets", "terminated", "failed")
        with torch.no_grad():
            later_risk = self._students_risk(self.take_inputs(self._steps, rows, NEXT_INPUTS))
            wanted = torch.where(terminated, failed.float(), _DISCOUNT * later_risk)
        logits = self._critic.value(self.take_inputs(self._steps, rows), actions)
        return torch.nn.functional.binary_cross_entropy_with_logits(logits, wanted)

    def _students_risk(self, inputs: dict[str, "torch.Tensor"]) -> "torch.Tensor":
        return self._critic.value(inputs, self.head.predict(self.student(inputs))).sigmoid()

    def _set_limits(self, generator: np.random.Generator) -> None:
        """Set the gate's limits so that requests for help keep to `switch_rate`."""
        seen = self._steps.draw(generator, self.error_sample)
        doubts, risks = (
            self.doubt(self._steps, seen),
            self._students_risk(self.take_inputs(self._steps, seen)).cpu().numpy(),
        )
        novel, risky = np.quantile((doubts, risks), 1 - self.options.switch_rate, axis=1)
        rows = self.labels.draw(generator, self.error_sample)
        outputs, (targets,) = self.student(self.take_inputs(self.labels, rows)), self.labels.take(rows, "targets")
        far = self.head.distance(outputs.cpu().numpy(), targets.cpu().numpy()).mean()
        # Until an episode has failed, the critic knows nothing.
        risky = risky if self._steps.take(None, "failed")[0].any() else np.inf
        self._limits = np.maximum([novel, risky, far], _TINY)

    def state(self) -> Rows:
        return super().state() | {"limits": self._limits}

    def restore(self, state: Rows) -> None:
        super().restore(state)
        self._limits = state["limits"]


class ThriftyDAgger(EnsembleMethod):
    """This gates on novelty and risk, before any query."""

    class Options(Method.Options):
        """This sets how often it asks for help."""

        switch_rate: float = Field(
            0.01, gt=0, lt=1, description="For `thrifty-dagger`, the share of states that count as novel, and as risky."
        )

    gate = ThriftyGate
    trainer = ThriftyTrainer

    @classmethod
    def misfit(cls, settings: Settings) -> str | None:
        return super().misfit(settings) or misfit_of_critic(settings)
