"""The student as an ONNX graph, from raw observations to actions."""

import contextlib
import io
import logging
import warnings
from pathlib import Path

import torch
from torch import nn

from adapmen_ray.core.networks import StudentNetwork
from adapmen_ray.core.spaces import ContinuousActions, DiscreteActions, Observations, actions_of
from adapmen_ray.core.student import Architecture, Weights
from adapmen_ray.runs.files import write_atomically


class _Policy(nn.Module):
    def __init__(self, architecture: Architecture, weights: Weights) -> None:
        super().__init__()
        self.network = StudentNetwork(architecture)
        self.network.set_weights(weights)
        self._shape = Observations(architecture.observation_space).shape
        self._actions = actions_of(architecture.action_space)
        if isinstance(self._actions, ContinuousActions):
            for name in ("centre", "half_range", "low", "high"):
                self.register_buffer(name, torch.tensor(getattr(self._actions, name), dtype=torch.float32))

    def forward(self, observation: torch.Tensor) -> torch.Tensor:
        outputs = self.network(observation.reshape(-1, *self._shape))
        if isinstance(self._actions, DiscreteActions):
            return outputs.argmax(1) + self._actions.start
        centre, half_range, low, high = map(self.get_buffer, ("centre", "half_range", "low", "high"))
        actions = centre + half_range * self.network.squash(outputs)
        return torch.minimum(torch.maximum(actions, low), high).reshape(-1, *self._actions.shape)


def export_onnx(architecture: Architecture, weights: Weights, path: Path) -> None:
    observations = Observations(architecture.observation_space)
    shape = observations.space.shape if observations.is_box else observations.shape
    example = torch.zeros(2, *shape or (), dtype=torch.uint8 if observations.is_image else torch.float32)
    # The exporter talks about its own workings on three channels.
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        program = torch.onnx.export(
            _Policy(architecture, weights).eval(),
            (example,),
            input_names=["observation"],
            output_names=["action"],
            dynamic_shapes=({0: torch.export.Dim("batch")},),
            opset_version=18,
            dynamo=True,
        )
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # Stack traces, with the paths of the machine that exported.
    write_atomically(path, model.SerializeToString())
