"""ValueDICE (Kostrikov et al., 2020) matches the expert's state-action distribution through a critic ν."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pydantic import Field

from adapmen_ray.core.gate import Gate
from adapmen_ray.core.messages import Decision, PolicySnapshot, Rows, SampleBatch, Step, select_rows
from adapmen_ray.core.method import Feedback, Method
from adapmen_ray.core.threshold import EXPERT_DRIVES
from adapmen_ray.core.trainer import INPUTS, NEXT_INPUTS, Trainer
from adapmen_ray.methods.baselines import Baseline, misfit_of_budget, misfit_of_critic
from adapmen_ray.settings.schema import Settings

if TYPE_CHECKING:
    from torch import Generator, Tensor

    from adapmen_ray.core.buffer import Buffer

_EXPLORATION = 0.1  # The deviation of a continuous student's noise.
_RANDOM_STEPS = 1000
_DISCOUNT, _REPLAY_SHARE = 0.99, 0.1
_NU_RATE, _GRADIENT_PENALTY, _ABSORBING_STEPS = 1e-3, 10, 10


class TurnsGate(Gate):
    """The expert and an exploring student take turns at whole episodes."""

    name = "turns"
    _in_control: np.ndarray = np.zeros(1, bool)  # Of the expert, in each environment copy.
    _expert_lead: np.ndarray = np.zeros(1)

    def receive(self, snapshot: PolicySnapshot) -> None:
        self._at_random = snapshot.extras["student_steps"] < _RANDOM_STEPS

    def add_exploration(self, outputs: np.ndarray) -> np.ndarray:
        if self._at_random:
            return self.head.random_outputs(len(outputs), self.generator)
        return self.head.explore(outputs, _EXPLORATION, self.generator)

    def decide(self, step: Step) -> Decision:
        # The student's episodes are short at first, so turns follow the steps that each side has had.
        self._in_control = np.where(step.elapsed == 0, self._expert_lead <= 0, self._in_control)
        expert_actions = self.expert.ask(self._in_control).actions
        self._expert_lead = self._expert_lead + np.where(self._in_control, 1, -1)
        return Decision(expert_actions, np.zeros(len(step.outputs)), self._in_control, asked=self._in_control)


class _Transitions(NamedTuple):
    """This is one batch. The first half of the rows is the expert's."""

    inputs: dict[str, "Tensor"]
    next_inputs: dict[str, "Tensor"]
    targets: "Tensor"
    terminated: "Tensor"
    absorbing: "Tensor"


class ValueDICETrainer(Trainer):
    """ν lowers the objective, and the student raises it."""

    needs_every_step, takes_derived_labels = True, False

    def __init__(self, *arguments: Any) -> None:
        import torch

        from adapmen_ray.students.network import ValueNetwork

        super().__init__(*arguments)
        nu = ValueNetwork(self.architecture)
        # The state that follows every termination is a single point, so its ν is a single number.
        self._absorbed = torch.nn.Parameter(torch.zeros(()))
        nu.register_parameter("absorbed", self._absorbed)
        self._nu = self.add_network("nu", nu)
        self.optimizers["student"].maximize = True
        self._replay = self.add_buffer("replay", max(self.settings.learner.buffer_size, 50_000))

    def extras(self) -> Rows:
        return {"student_steps": np.array(self._replay.added)}

    def store(self, labels: Rows, batches: Sequence[SampleBatch]) -> dict[str, float]:
        for rows in (batch.every_step for batch in batches):
            self._replay.add(self.columns(select_rows(rows, ~rows["takeover"])))
        return super().store(labels, batches)

    def columns(self, rows: Rows) -> Rows:
        """Follow each termination with steps in the absorbing state, so that ending early is no way out."""
        count = len(rows["terminated"])
        order = np.concatenate([np.arange(count), rows["terminated"].nonzero()[0].repeat(_ABSORBING_STEPS)])
        columns = select_rows(super().columns(rows) | self.next_columns(rows), order)
        return columns | {"absorbing": np.arange(len(order)) >= count}

    def update(self, updates: int, decay: float, generator: np.random.Generator) -> "Tensor":
        import torch

        size, total = self.settings.learner.batch_size, torch.zeros((), device=self.device)
        buffers = self.labels, self._replay if len(self._replay) else self.labels
        noise = torch.Generator(self.device).manual_seed(int(generator.integers(2**63)))
        rates = {"student": self.options.actor_lr * decay, "nu": _NU_RATE * decay}
        for rows in zip(*(buffer.draw(generator, updates, size) for buffer in buffers), strict=True):
            objective, penalty = self._objective(self._take(list(zip(buffers, rows, strict=True))), noise)
            self.descend(objective + _GRADIENT_PENALTY * penalty, rates)
            total += objective.detach()
        return total / updates

    def _take(self, halves: list[tuple["Buffer", "Tensor"]]) -> _Transitions:
        import torch

        def inputs(kind: str) -> dict[str, "Tensor"]:
            experts, students = (self.take_inputs(buffer, rows, kind) for buffer, rows in halves)
            return {name: torch.cat((experts[name], students[name])) for name in experts}

        others = (buffer.take(rows, "targets", "terminated", "absorbing") for buffer, rows in halves)
        return _Transitions(inputs(INPUTS), inputs(NEXT_INPUTS), *map(torch.cat, zip(*others, strict=True)))

    def _objective(self, batch: _Transitions, noise: "Generator") -> tuple["Tensor", "Tensor"]:
        """Return the objective, and the penalty on ν's slope."""
        import torch

        half, nu = len(batch.targets) // 2, self._nu
        here, there = nu.features(batch.inputs), nu.features(batch.next_inputs)
        actions, next_actions = self.head.embed(batch.targets), self._policy(batch.next_inputs, noise)
        now = torch.where(batch.absorbing, self._absorbed, nu.weigh(here, actions))
        residuals = now - _DISCOUNT * torch.where(batch.terminated, self._absorbed, nu.weigh(there, next_actions))
        # Every state of the expert stands for a start, as in the paper.
        first_actions = self._policy({name: values[:half] for name, values in batch.inputs.items()}, noise)
        starts = torch.where(batch.absorbing[:half], self._absorbed, nu.weigh(here[:half], first_actions))
        shares = torch.cat([residuals.new_full((half,), share) for share in (1 - _REPLAY_SHARE, _REPLAY_SHARE)]) / half
        linear = (1 - _REPLAY_SHARE) * (1 - _DISCOUNT) * starts.mean() + _REPLAY_SHARE * residuals[half:].mean()
        objective = (residuals + shares.log()).logsumexp(0) - linear
        return objective, self._slope_penalty(noise, torch.stack((here, there)), torch.stack((actions, next_actions)))

    def _policy(self, inputs: dict[str, "Tensor"], noise: "Generator") -> "Tensor":
        return self.head.relax(self.student(inputs), _EXPLORATION, noise)

    def _slope_penalty(self, noise: "Generator", features: "Tensor", actions: "Tensor") -> "Tensor":
        """Return a penalty that keeps ν's slope near 1 between the expert's rows and the student's."""
        import torch

        mix = features.new_empty((features.shape[1] // 2, 1)).uniform_(generator=noise)
        halves = (each.detach().chunk(2, 1) for each in (features, actions))
        points = [experts.lerp(students, mix).flatten(0, 1).requires_grad_() for experts, students in halves]
        slopes = torch.autograd.grad(self._nu.weigh(*points).sum(), points, create_graph=True)
        return (torch.cat(slopes, 1).norm(dim=1) - 1).square().mean()


class ValueDICE(Baseline):
    """ValueDICE's gate does not read p, so a budget of labels is met by storing a random share of the answers."""

    class Options(Method.Options):
        """The student has a learning rate of its own."""

        actor_lr: float = Field(1e-5, gt=0, description="For `valuedice`, the student's learning rate.")

    ask_rule = None
    gate = TurnsGate
    trainer = ValueDICETrainer
    stores_queries = True

    def rule(self, feedback: Feedback) -> float:
        return EXPERT_DRIVES

    @classmethod
    def misfit(cls, settings: Settings) -> str | None:
        return super().misfit(settings) or misfit_of_budget(settings) or misfit_of_critic(settings)
