"""Use the user's own torch module, from `student.module`, as the student's network."""

from typing import Any

import torch
from gymnasium import spaces
from torch import nn

from adapmen_ray.errors import AdapMenError, blaming
from adapmen_ray.spaces.layout import KeyPath, nest
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.encoders import TensorInputs, VectorEncoder
from adapmen_ray.students.network import Network
from adapmen_ray.user_code import import_attribute


class UserNetwork(Network):
    """A UserNetwork hands the module float32 tensors shaped as its observation space, with vectors standardised."""

    def __init__(self, architecture: Architecture, outputs: int) -> None:
        super().__init__()
        self._layout, self._name = architecture.input_layout, f"student.module={architecture.module}"
        self.vectors = VectorEncoder(self._layout) if self._layout.vectors else None
        with blaming(f"{self._name}, called as attr(observation_space, outputs),"):
            module = import_attribute(str(architecture.module))(architecture.observation_space, outputs)
        if not isinstance(module, nn.Module):
            raise AdapMenError(f"{self._name} returned a {type(module).__name__}. Return a torch.nn.Module.")
        self.module = module.cpu()
        self._try_once(outputs)

    def forward(self, inputs: TensorInputs) -> torch.Tensor:
        columns, vectors = dict(inputs), None if self.vectors is None else self.vectors(inputs)
        if vectors is not None:
            widths = [self._layout.columns[name].shape[0] for name in self._layout.vectors]
            columns |= zip(self._layout.vectors, vectors.split(widths, 1), strict=True)
        parts = self._layout.split(columns)

        def shaped(path: KeyPath) -> torch.Tensor:
            space = self._layout.leaves[path].space
            return parts[path].float().reshape(-1, *space.shape) if isinstance(space, spaces.Box) else parts[path]

        with blaming(f"The forward pass of {self._name}"):
            return self.unscaled(self.module(nest(self._layout.space, shaped)), vectors)

    def _try_once(self, outputs: int) -> None:
        """Run the module on an example, and check its result. This also gives lazy layers their sizes."""
        rows = 3
        with torch.no_grad():
            result: Any = self.eval()({name: torch.tensor(each) for name, each in self._layout.example(rows).items()})
        if not isinstance(result, torch.Tensor) or result.shape != (rows, outputs):
            given = f"shape {tuple(result.shape)}" if isinstance(result, torch.Tensor) else f"a {type(result).__name__}"
            raise AdapMenError(
                f"{self._name} gave {given} for a batch of {rows}. Return one tensor of shape ({rows}, {outputs})."
            )
        if not any(weight.requires_grad for weight in self.parameters()):
            raise AdapMenError(f"{self._name} has no weights to train. Keep its layers in attributes or a ModuleList.")
