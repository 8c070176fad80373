"""One gated step on tensors: the student proposes, the teacher answers, and the gate decides who acts."""

from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import torch

from adapmen_ray.core.expert import TensorPolicy
from adapmen_ray.core.method import Method
from adapmen_ray.errors import blaming
from adapmen_ray.fleet.workers.device.batch import where_rows
from adapmen_ray.methods.adapmen import SurrogateGate
from adapmen_ray.spaces.heads.box import BoxHead
from adapmen_ray.spaces.layout import STATE
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.memory import StateSizes
from adapmen_ray.students.torch_student import build_network


class DeviceStep(NamedTuple):
    """This is all that was decided on one step, in tensors with a row for each copy."""

    student_actions: torch.Tensor
    replies: torch.Tensor  # The teacher's actions before they are clipped.
    actions: torch.Tensor  # The teacher's. They mean nothing where it gave none.
    given: torch.Tensor
    scores: torch.Tensor
    takeovers: torch.Tensor
    executed: torch.Tensor


class DeviceGatedPolicy:
    """This does what GatedPolicy does with the surrogate gate or DAgger's, and never waits for the device."""

    def __init__(
        self,
        method: Method,
        architecture: Architecture,
        teacher: TensorPolicy,
        time_limit: int | None,
        device: torch.device,
    ) -> None:
        assert isinstance(architecture.head, BoxHead)
        self._head, self._layout, self._teacher = architecture.head, architecture.input_layout, teacher
        self._threshold, self._time_limit = method.settings.threshold, time_limit
        self._uses_surrogate = method.gate is SurrogateGate
        self._sizes = StateSizes(architecture) if architecture.memory else None
        with torch.random.fork_rng(devices=[]):  # The simulator may draw from torch's generator.
            self.student = build_network(architecture).to(device)
        self._state: torch.Tensor | None = None
        self.student_seconds = self.teacher_seconds = 0.0

    def draws_for(self, copies: int, generator: np.random.Generator) -> np.ndarray | None:
        """Return the random numbers that the gate needs on one step, if any."""
        return None if self._uses_surrogate else generator.random(copies, np.float32)

    @torch.no_grad()
    def act(self, observations: Any, elapsed: torch.Tensor, draws: torch.Tensor | None, p: float) -> DeviceStep:
        """Decide one step of every copy."""
        started, head, inputs = perf_counter(), self._head, self._layout.encode_tensors(observations)
        if self._sizes:
            inputs[STATE] = self._state_at(elapsed, self._sizes)
        outputs, *next_state = self.student.step(inputs)
        proposed, asked = head.to_actions(head.predict(outputs)), perf_counter()
        with blaming("The expert"):
            replies = self._teacher(observations).float().reshape(-1, head.size)
        self.student_seconds += asked - started
        self.teacher_seconds += perf_counter() - asked

        given, actions = replies.sum(1).isfinite(), head.clip_tensor(replies)
        scores = (self._surrogate(actions, proposed, elapsed) if draws is None else draws).where(given, 0)
        takeovers = (scores > p) & given
        executed = where_rows(takeovers, actions, proposed)
        if self._sizes:
            self._state = next_state[0]
            if self._sizes.action:  # The network has written its own choice there.
                self._state[:, : self._sizes.action] = head.tensor_targets(executed)
        return DeviceStep(proposed, replies, actions, given, scores, takeovers, executed)

    def _state_at(self, elapsed: torch.Tensor, sizes: StateSizes) -> torch.Tensor:
        if self._state is None:
            return torch.zeros(len(elapsed), sizes.whole, device=elapsed.device)
        return self._state.masked_fill_((elapsed == 0)[:, None], 0)

    def _surrogate(self, actions: torch.Tensor, proposed: torch.Tensor, elapsed: torch.Tensor) -> torch.Tensor:
        divergence, horizon = (
            self._head.tensor_divergence(actions, proposed, self._threshold.spread),
            self._threshold.horizon,
        )
        return divergence * (horizon if self._time_limit is None else (self._time_limit - elapsed).clamp(max=horizon))
