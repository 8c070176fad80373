"""Run a student's network on a simulator's own tensors, where other actors run its graph."""

from collections.abc import Callable
from typing import Any

import torch

from adapmen_ray.spaces.layout import NEXT_STATE
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.graph import Weights
from adapmen_ray.students.inference import narrowed
from adapmen_ray.students.torch_student import build_network
from adapmen_ray.transfers import to_device


class NetworkOnDevice:
    """This gives the forward passes of inference.py for tensors."""

    def __init__(self, architecture: Architecture, device: torch.device) -> None:
        with torch.random.fork_rng(devices=[]):  # The simulator may draw from torch's generator.
            self._network, self._device = build_network(architecture).to(device), device
        for layer in self._network.modules():
            if isinstance(layer, torch.nn.Linear):  # The last one to run leaves its input as the features.
                layer.register_forward_pre_hook(self._note_features)

    def _note_features(self, _: torch.nn.Module, inputs: tuple[torch.Tensor]) -> None:
        self._features = inputs[0]

    def loaded(self, weights: Weights, with_features: bool) -> Callable[[dict[str, Any]], tuple[Any, Any]]:
        """Take new weights, and return a function from the inputs to the outputs and any features."""
        self._network.load_state_dict(to_device(weights, self._device))

        @torch.no_grad()
        def forward(inputs: dict[str, Any]) -> tuple[Any, Any]:
            outputs, *next_state = self._network.step(inputs)
            if next_state:
                inputs[NEXT_STATE] = next_state[0]
            return outputs, narrowed(self._features) if with_features else None

        return forward
