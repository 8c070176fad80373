"""Derive a network's graph from its torch definition."""

import contextlib
import operator
from typing import Any

import torch
from torch import fx, nn
from torch.nn import functional

from adapmen_ray.spaces.layout import OBSERVATION
from adapmen_ray.students import onnx_tracing
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.graph import TO_FLOAT, Chain, Graph, Link, batch_norm, convolution, linear
from adapmen_ray.students.memory import example_inputs
from adapmen_ray.students.network import Network, stored_name

_FUNCTIONS = {operator.sub: "Sub", operator.truediv: "Div", torch.relu: "Relu", torch.conv2d: "Conv"}
_FUNCTIONS |= {torch.maximum: "Max", torch.minimum: "Min", torch.relu_: "Relu"}


class _NotAChainError(Exception):
    """The network has an operation that no Link stands for."""


def graph_of(network: Network, architecture: Architecture) -> Graph:
    """Return the network's graph, as a chain where it can be one. The network must be on the CPU."""
    if architecture.module is not None:
        return onnx_tracing.checked_graph(network, architecture)
    if not architecture.memory:
        with contextlib.suppress(_NotAChainError):
            return chain_of(network)
    return onnx_tracing.trace(network, example_inputs(architecture, 2))


def chain_of(network: nn.Module, method: str = "forward") -> Chain:
    tracer = fx.Tracer()
    tracer.traced_func_name = method
    with torch.no_grad():
        latest, *nodes, _ = (node for node in tracer.trace(network).nodes if node.op != "get_attr")
    chain = []
    for node in nodes:
        if node.args[0] is not latest:
            raise _NotAChainError
        if node.args[1:] != (OBSERVATION,):  # That only picks the column.
            chain.append(_link_for(node, network))
        latest = node
    return tuple(chain)


def _link_for(node: fx.Node, network: nn.Module) -> Link:
    name, arguments = stored_name(str(node.target)), node.args[1:]
    if node.op == "call_function" and node.target in _FUNCTIONS:
        return Link(_FUNCTIONS[node.target], tuple(map(_operand, arguments)))
    if node.target is functional.linear:
        return Link("Gemm", tuple(map(_operand, arguments)), {"transB": 1})
    match network.get_submodule(str(node.target)) if node.op == "call_module" else (node.target, *arguments):
        case nn.Linear(bias=torch.Tensor()):
            return linear(name)
        case nn.Conv2d(bias=torch.Tensor(), padding=(0, 0), dilation=(1, 1), groups=1, stride=(down, across)):
            if down == across:
                return convolution(name, down)
        case nn.BatchNorm1d(affine=True, track_running_stats=True, eps=eps):
            return batch_norm(name, eps)
        case nn.ReLU():
            return Link("Relu")
        case ("float",):
            return TO_FLOAT
        case ("flatten", 1):
            return Link("Flatten")
        case ("permute", 0, 3, 1, 2):
            return Link("Transpose", attributes={"perm": [0, 3, 1, 2]})
    raise _NotAChainError


def _operand(argument: Any) -> str | float:
    if not isinstance(argument, fx.Node):
        return float(argument)
    if argument.op != "get_attr":
        raise _NotAChainError
    return stored_name(str(argument.target))
