"""Hold a network's computation as data, apart from its weights, so that one graph serves a whole run.

Importing `onnx` takes up to a second. So a plain chain of layers has a form that needs none.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from adapmen_ray.spaces.layout import OBSERVATION

if TYPE_CHECKING:
    import onnx

Weights = dict[str, np.ndarray]
OPSET = 18
WEIGHT_PREFIX = "network."  # It tells the weights of an ONNX graph from its other inputs.
_OPERATIONS = ("Sub", "Div", "Max", "Min", "Gemm", "Conv", "Relu", "Cast", "Transpose", "Flatten", "BatchNormalization")


class Link(NamedTuple):
    """A Link applies one of ONNX's operations to the result of the link before it."""

    operation: str
    operands: tuple[str | float, ...] = ()  # Names of weights, or numbers.
    attributes: dict[str, Any] | None = None

    def arrays(self, weights: Weights) -> list[np.ndarray]:
        if self.operation not in _OPERATIONS:
            raise ValueError(f"the operation {self.operation} is not known")
        arrays = [np.asarray(weights[each] if isinstance(each, str) else each, np.float32) for each in self.operands]
        if len(arrays) == 2 and arrays[1].shape != arrays[0].shape[:1]:
            raise ValueError(f"{self.operands[0]} and its bias do not fit together")
        return arrays


Chain = tuple[Link, ...]  # It reads the one column of an observation.
Graph = Chain | bytes  # Bytes are an ONNX model that takes its weights as inputs.

TO_FLOAT = Link("Cast", attributes={"to": 1})


def linear(layer: str) -> Link:
    return Link("Gemm", (f"{layer}.weight", f"{layer}.bias"), {"transB": 1})


def convolution(layer: str, stride: int) -> Link:
    return Link("Conv", (f"{layer}.weight", f"{layer}.bias"), {"strides": [stride, stride]})


def batch_norm(layer: str, epsilon: float) -> Link:
    operands = tuple(f"{layer}.{name}" for name in ("weight", "bias", "running_mean", "running_var"))
    return Link("BatchNormalization", operands, {"epsilon": epsilon})


def to_onnx(graph: Graph, weights: Weights) -> "onnx.ModelProto":
    """Return the graph as an ONNX model with the weights inside."""
    return _bind_weights(graph, weights) if isinstance(graph, bytes) else _chain_to_onnx(graph, weights)


def _bind_weights(graph: bytes, weights: Weights) -> "onnx.ModelProto":
    import onnx

    model = onnx.load_from_string(graph)
    for declared in [each for each in model.graph.input if each.name.startswith(WEIGHT_PREFIX)]:
        values = weights[declared.name.removeprefix(WEIGHT_PREFIX)]
        if values.shape != tuple(side.dim_value for side in declared.type.tensor_type.shape.dim):
            raise ValueError(f"{declared.name} has the shape {values.shape}")
        model.graph.initializer.append(onnx.numpy_helper.from_array(values, declared.name))
        model.graph.input.remove(declared)
    if _refers_to_a_file(model):
        raise ValueError("the graph refers to data in another file")
    return model


def _refers_to_a_file(message: Any) -> bool:
    for field, value in message.ListFields():
        if field.name == "external_data":
            return True
        inner = [value] if hasattr(value, "ListFields") else value if field.message_type else ()
        if any(map(_refers_to_a_file, inner)):
            return True
    return False


def _chain_to_onnx(chain: Chain, weights: Weights) -> "onnx.ModelProto":
    from onnx import TensorProto, helper, numpy_helper

    nodes, constants, latest = [], [], OBSERVATION
    for index, link in enumerate(chain):
        operands = [numpy_helper.from_array(each, f"{index}/{n}") for n, each in enumerate(link.arrays(weights))]
        inputs, latest = [latest, *(each.name for each in operands)], f"{index}/result"
        nodes.append(helper.make_node(link.operation, inputs, [latest], **link.attributes or {}))
        constants += operands
    input_type = TensorProto.UINT8 if TO_FLOAT in chain else TensorProto.FLOAT
    source = helper.make_tensor_value_info(OBSERVATION, input_type, None)
    result = helper.make_tensor_value_info(latest, TensorProto.FLOAT, None)
    graph = helper.make_graph(nodes, "student", [source], [result], constants)
    return helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", OPSET)])
