"""Define the student with memory. One definition serves both the actors' single steps and training on sequences."""

from itertools import pairwise

import numpy as np
import torch
from torch import nn

from adapmen_ray.spaces.layout import STATE
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.encoders import TensorInputs, VectorEncoder, image_encoders_for, side_by_side
from adapmen_ray.students.gru import run_gru
from adapmen_ray.students.memory import SUMMARY, StateSizes
from adapmen_ray.students.network import Network, shrink_columns, through
from adapmen_ray.students.user_network import UserNetwork

_LARGEST_CHANGE = 8  # In deviations. A beam that passes an edge jumps by far more.
_SMALLEST_CHANGE_SCALE = 0.02  # As a share of the input's own scale.


class _ImageSummary(nn.Module):
    """This module reduces all the images of one observation to few enough features to remember."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        encoders = image_encoders_for(architecture)
        self.encoders = nn.ModuleList(encoders)
        self.layer = nn.Linear(sum(encoder.width for encoder in encoders), SUMMARY)

    def forward(self, inputs: TensorInputs) -> torch.Tensor:
        return torch.relu(self.layer(side_by_side([encoder(inputs) for encoder in self.encoders])))


class MemoryNetwork(Network):
    """A MemoryNetwork applies dense layers to the present step and to what it recalls of earlier ones.

    It also sees each vector's change since the last step, on a scale of its own. A speed is a tiny difference between
    two positions, which a network takes long to find by itself.
    """

    change_scale: torch.Tensor

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        layout, self._head, self.sizes = architecture.input_layout, architecture.head, StateSizes(architecture)
        self._vector_columns = layout.vectors if self.sizes.vectors else []
        self.vectors = VectorEncoder(layout) if self.sizes.vectors else None
        self.register_buffer("change_scale", torch.ones(self.sizes.vectors))
        self.summary: nn.Module | None = None
        if architecture.module is not None:
            self.summary = UserNetwork(architecture, SUMMARY)
        elif layout.images:
            self.summary = _ImageSummary(architecture)
        present = self.sizes.vectors + self.sizes.percept
        self.gru = nn.GRU(present, self.sizes.recalled) if architecture.memory == "gru" else None
        widths = (present + self.sizes.recalled, *architecture.hidden, self._head.size)
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))

    def train(self, mode: bool = True) -> "MemoryNetwork":
        """Leave the GRU in training mode. It has no dropout, and cuDNN gives no gradient in the other mode."""
        super().train(mode)
        if self.gru is not None:
            self.gru.train()
        return self

    def forward(self, inputs: TensorInputs) -> torch.Tensor:
        return self.step(inputs)[0]

    def step(self, inputs: TensorInputs) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the outputs and the next state."""
        last_step, recalled = inputs[STATE].split([self.sizes.last_step, self.sizes.recalled], 1)
        latents, recalled = self.unroll(self.perceive(inputs, last_step)[None], recalled)
        outputs = self.dense(latents[0])
        own_action = self._head.predict(outputs).detach() if self.sizes.action else outputs
        return outputs, torch.cat((self.trace_of(inputs, own_action), recalled[0]), 1)

    def trace_of(self, inputs: TensorInputs, targets: torch.Tensor) -> torch.Tensor:
        """Return the part of the next state that depends on no weight. `targets` are those of the executed action."""
        targets = (targets[:, None] if targets.ndim == 1 else targets).float()
        action = [targets] if self.sizes.action else []
        return torch.cat(
            (*action, torch.ones_like(targets[:, :1]), *(inputs[name] for name in self._vector_columns)), 1
        )

    def perceive(self, inputs: TensorInputs, last_step: torch.Tensor) -> torch.Tensor:
        """Return the vectors' changes, followed by the percept: the vectors, the summary and the last action."""
        sizes, parts = self.sizes, []
        has_begun = last_step[:, sizes.action : sizes.action + 1]
        if self.vectors is not None:
            changes = side_by_side([inputs[name] for name in self._vector_columns]) - last_step[:, sizes.action + 1 :]
            parts += [
                (changes / self.change_scale).clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE) * has_begun,
                self.vectors(inputs),
            ]
        if self.summary is not None:
            parts.append(self.summary(inputs).float())
        if sizes.action:
            targets = last_step[:, 0].long() if sizes.action_is_an_index else last_step[:, : sizes.action]
            parts.append(self.scaled(self._head.embed(targets)) * has_begun)
        return side_by_side(parts)

    def unroll(self, present: torch.Tensor, recalled: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the input of the dense layers, and what is recalled afterwards, for each step and row."""
        if self.gru is not None:
            after = run_gru(self.gru, present, recalled)
            return torch.cat((present, after), 2), after
        recollections = [recalled]
        for percept in present[:, :, self.sizes.vectors :].unbind():
            recollections.append(torch.cat((percept, recollections[-1]), 1)[:, : self.sizes.recalled])
        stacked = torch.stack(recollections)
        return torch.cat((present, stacked[:-1]), 2), stacked[1:]

    def dense(self, latents: torch.Tensor) -> torch.Tensor:
        width = self.sizes.vectors  # The latents begin with the vectors' changes, and then the vectors.
        vectors = latents[:, width : 2 * width] if width and self.centres_actions else None
        return self.unscaled(through(self.layers, latents), vectors)

    def set_change_scale(self, deviations: np.ndarray) -> None:
        if self.vectors is not None:
            floor = _SMALLEST_CHANGE_SCALE * self.vectors.scale
            self.change_scale.copy_(floor.new_tensor(deviations).maximum(floor))

    @torch.no_grad()
    def shrink_inputs(self, amount: float | torch.Tensor) -> None:
        if width := 2 * self.sizes.vectors:
            readers = ("layers.0.weight", *(["gru.weight_ih_l0"] if self.gru is not None else []))
            amounts = amount.repeat(2) if isinstance(amount, torch.Tensor) else amount
            shrink_columns([self.get_parameter(name)[:, :width] for name in readers], amounts)
