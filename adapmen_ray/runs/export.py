"""The student as an ONNX graph, from raw observations to actions."""

import contextlib
import io
import logging
import warnings
from pathlib import Path

import torch

from adapmen_ray.core.networks import StudentPolicy
from adapmen_ray.core.spaces import Observations
from adapmen_ray.core.student import Architecture, Weights
from adapmen_ray.runs.files import write_atomically


def export_onnx(architecture: Architecture, weights: Weights, path: Path) -> None:
    observations = Observations(architecture.observation_space)
    shape = observations.space.shape if observations.is_box else observations.shape
    example = torch.zeros(2, *shape or (), dtype=torch.uint8 if observations.is_image else torch.float32)
    policy = StudentPolicy(architecture)
    policy.network.set_weights(weights)
    # The exporter talks about its own workings on three channels.
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        program = torch.onnx.export(
            policy.eval(),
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
