"""ValueDICE (Kostrikov et al., 2020): match the expert's state-action distribution, off policy, through a critic ν."""

from collections.abc import Sequence

import numpy as np
import torch
from torch.nn import functional

from adapmen_ray.core.baselines.gates import EXPLORATION
from adapmen_ray.core.buffer import Buffer
from adapmen_ray.core.imitation import Imitation
from adapmen_ray.core.messages import Chunk, Rows
from adapmen_ray.core.networks import ValueNetwork
from adapmen_ray.core.student import Architecture
from adapmen_ray.settings.schema import Settings

_DISCOUNT, _REPLAY_SHARE = 0.99, 0.1
_NU_RATE, _GRADIENT_PENALTY, _ABSORBING_STEPS = 1e-3, 10, 10
_COLUMNS = ("inputs", "targets", "next_observation", "terminated", "absorbing")


class ValueDICE(Imitation):
    def __init__(self, settings: Settings, architecture: Architecture, device: torch.device) -> None:
        super().__init__(settings, architecture, device)
        self._nu = ValueNetwork(architecture)
        # The state that follows every termination is a single point, so its ν is a single number.
        self._absorbed = torch.nn.Parameter(torch.zeros(()))
        self._nu.register_parameter("absorbed", self._absorbed)
        self._add_network("nu", self._nu)
        self._optimizers["student"].param_groups[0]["maximize"] = True
        self._replay = self.buffers["replay"] = Buffer(max(settings.learner.buffer_size, 50_000), device)

    def extras(self) -> Rows:
        return {"student_steps": np.array(self._replay.added)}

    def store(self, labels: Rows, chunks: Sequence[Chunk]) -> dict[str, float]:
        for rows in (chunk.every_step for chunk in chunks):
            self._replay.add(self._columns({name: values[~rows["takeover"]] for name, values in rows.items()}))
        return super().store(labels, chunks)

    def _columns(self, rows: Rows) -> Rows:
        """Each termination is followed by steps in the absorbing state, so that ending early is no way out."""
        columns = super()._columns(rows) | {name: rows[name] for name in ("next_observation", "terminated")}
        count = len(rows["terminated"])
        order = np.concatenate([np.arange(count), rows["terminated"].nonzero()[0].repeat(_ABSORBING_STEPS)])
        return {name: values[order] for name, values in columns.items()} | {"absorbing": np.arange(len(order)) >= count}

    def _train(self, updates: int, decay: float, generator: np.random.Generator) -> torch.Tensor:
        size, total = self._settings.learner.batch_size, torch.zeros((), device=self._device)
        replay = self._replay if len(self._replay) else self.labels
        noise = torch.Generator(self._device).manual_seed(int(generator.integers(2**63)))
        rates = {"student": self._settings.baseline.actor_lr * decay, "nu": _NU_RATE * decay}
        for ours, theirs in zip(*(each.draw(generator, updates, size) for each in (self.labels, replay)), strict=True):
            pairs = zip(self.labels.take(ours, *_COLUMNS), replay.take(theirs, *_COLUMNS), strict=True)
            objective, penalty = self._objective(noise, *map(torch.cat, pairs))
            self._descend(objective + _GRADIENT_PENALTY * penalty, rates)
            total += objective.detach()
        return total / updates

    def _objective(
        self,
        noise: torch.Generator,
        inputs: torch.Tensor,
        actions: torch.Tensor,
        after: torch.Tensor,
        terminated: torch.Tensor,
        absorbing: torch.Tensor,
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """ν lowers the objective and the student raises it. The first half of the rows is the expert's."""
        half, nu = len(inputs) // 2, self._nu
        here, there = nu.features(inputs), nu.features(after)
        actions = actions if nu.takes_actions else functional.one_hot(actions, self._actions.size).float()
        next_actions = self._policy(after, noise)
        now = torch.where(absorbing, self._absorbed, nu.weigh(here, actions))
        residuals = now - _DISCOUNT * torch.where(terminated, self._absorbed, nu.weigh(there, next_actions))
        # Every state of the expert stands for a start, as in the paper.
        starts = torch.where(
            absorbing[:half], self._absorbed, nu.weigh(here[:half], self._policy(inputs[:half], noise))
        )
        shares = residuals.new_tensor([1 - _REPLAY_SHARE, _REPLAY_SHARE]).repeat_interleave(half) / half
        linear = (1 - _REPLAY_SHARE) * (1 - _DISCOUNT) * starts.mean() + _REPLAY_SHARE * residuals[half:].mean()
        objective = (residuals + shares.log()).logsumexp(0) - linear
        return objective, self._slope_penalty(noise, torch.stack((here, there)), torch.stack((actions, next_actions)))

    def _policy(self, inputs: torch.Tensor, noise: torch.Generator) -> torch.Tensor:
        outputs = self.student(inputs)
        if not self._nu.takes_actions:
            return outputs.softmax(1)
        return self.student.squash(outputs + torch.empty_like(outputs).normal_(0, EXPLORATION, generator=noise))

    def _slope_penalty(self, noise: torch.Generator, features: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        """Keeps ν's slope near 1 between the expert's rows and the student's."""
        mix = features.new_empty((features.shape[1] // 2, 1)).uniform_(generator=noise)
        halves = (each.detach().chunk(2, 1) for each in (features, actions))
        points = [ours.lerp(theirs, mix).flatten(0, 1).requires_grad_() for ours, theirs in halves]
        slopes = torch.autograd.grad(self._nu.weigh(*points).sum(), points, create_graph=True)
        return (torch.cat(slopes, 1).norm(dim=1) - 1).square().mean()
