"""Give a network its graph: a chain of layers, or else a trace in ONNX that takes the weights as inputs."""

import contextlib
import io
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.layout import Inputs
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.chain import chain_of
from adapmen_ray.students.graph import OPSET, WEIGHT_PREFIX, Graph
from adapmen_ray.students.inference import forward_pass
from adapmen_ray.students.memory import example_inputs
from adapmen_ray.students.network import Network, StudentNetwork


def graph_of(network: Network, architecture: Architecture) -> Graph:
    """Return the network's graph, as a chain where it can be one. The network must be on the CPU."""
    if architecture.module is not None:
        return _checked_graph(network, architecture)
    if type(network) is StudentNetwork and not architecture.input_layout.is_split:
        return chain_of(architecture)
    return trace(network, example_inputs(architecture, 2))


class _Call(nn.Module):
    """This wrapper suits the exporters, which pass positional tensors and name weights after their attribute."""

    def __init__(self, network: nn.Module, names: Sequence[str], function: Callable[..., Any]) -> None:
        super().__init__()
        self.add_module(WEIGHT_PREFIX.rstrip("."), network)
        self._call = lambda tensors: function(dict(zip(names, tensors, strict=True)))

    def forward(self, *tensors: torch.Tensor) -> Any:
        return self._call(tensors)


def trace(network: Network, example: Inputs, function: Callable[..., Any] | None = None) -> bytes:
    """Trace the network, or another function of the inputs, into a graph. It takes 0.1 s, and `_export` seconds."""
    file = io.BytesIO()
    torch.onnx.register_custom_op_symbolic("aten::atanh", lambda graph, values: graph.op("Atanh", values), OPSET)
    with _quietly(), _nudged(network, seed=0):
        torch.onnx.export(
            _Call(network, list(example), function or network.step).eval(),
            tuple(map(torch.tensor, example.values())),
            file,  # type: ignore[arg-type]
            input_names=list(example),
            dynamic_axes={name: {0: "batch"} for name in example},
            export_params=False,
            do_constant_folding=False,
            opset_version=OPSET,
            dynamo=False,
        )
    return file.getvalue()


def _export(network: Network, example: Inputs) -> bytes:
    """Export the graph with torch.export, for layers that tracing cannot follow."""
    import onnx

    batch = torch.export.Dim("batch")
    with _quietly():
        program = torch.onnx.export(
            _Call(network, list(example), network.step).eval(),
            tuple(map(torch.tensor, example.values())),
            input_names=list(example),
            dynamic_shapes=(tuple({0: batch} for _ in example),),
            opset_version=OPSET,
            optimize=False,
            dynamo=True,
        )
    assert program is not None
    model = program.model_proto
    graph, weights = model.graph, {WEIGHT_PREFIX + name for name in network.state_dict()}
    for tensor in [tensor for tensor in graph.initializer if tensor.name in weights]:
        graph.input.append(onnx.helper.make_tensor_value_info(tensor.name, tensor.data_type, tensor.dims))
        graph.initializer.remove(tensor)
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info):
        del part.metadata_props[:]  # Stack traces, with the paths of this machine.
    return model.SerializeToString()


def _checked_graph(network: Network, architecture: Architecture) -> bytes:
    """Return the graph of a user's module, after checking that it gives the same outputs as the module."""
    example = example_inputs(architecture, 2)
    failures: list[Exception] = []
    for export in (trace, _export):
        try:
            graph = export(network, example)
            _check_graph(graph, network, architecture)
            return graph
        except Exception as error:
            failures.append(error)
    cause = str(failures[0]).strip().partition("\n")[0][:300]
    raise AdapMenError(
        f"student.module={architecture.module} cannot be turned into ONNX, in which form actors run it: {cause}. "
        "Use layers that torch.onnx.export takes, with no branch on the values or the size of a batch."
    ) from failures[0]


def _check_graph(graph: bytes, network: Network, architecture: Architecture) -> None:
    """Compare graph and module on other weights, inputs and batch sizes than were traced, which may be baked in."""
    with _nudged(network, seed=1):
        forward = forward_pass(graph, network.weights())
        for rows, factor in ((1, 1), (5, 1), (3, -3)):
            inputs = example_inputs(architecture, rows)
            inputs |= {name: factor * inputs[name] for name in architecture.input_layout.vectors}
            ours, wanted = forward(inputs), network.infer(inputs)
            tolerance = 1e-3 * np.abs(np.nan_to_num(wanted)).max()
            if ours.shape != wanted.shape or not np.allclose(ours, wanted, atol=tolerance, equal_nan=True):
                raise ValueError("the graph gives other outputs than the module")


@contextlib.contextmanager
def _nudged(network: Network, seed: int) -> Iterator[None]:
    """Perturb the weights for the block. The tracer merges equal weights, such as a new network's ones and zeros."""
    original, generator = network.weights(), np.random.default_rng(seed)
    with torch.no_grad():
        for values in network.state_dict().values():
            if values.is_floating_point():
                values.mul_(generator.uniform(1, 1.1)).add_(generator.uniform(0, 0.01))
    try:
        yield
    finally:
        network.set_weights(original)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Silence the exporters, which report their own workings on several channels."""
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with (
        warnings.catch_warnings(),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        warnings.simplefilter("ignore")
        yield
