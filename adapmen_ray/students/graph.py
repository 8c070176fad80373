"""Hold a network's computation as data, apart from its weights, so that one graph serves a whole run.

Importing `onnx` takes up to a second. So a plain chain is held as layers, which need none.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from adapmen_ray.spaces.layout import OBSERVATION
from adapmen_ray.students.action_map import NEARLY_ONE
from adapmen_ray.students.layers import SHORTCUT, Layer, Layers, dense, layer

if TYPE_CHECKING:
    import onnx

Weights = dict[str, np.ndarray]
Graph = Layers | bytes  # Layers read the one column of an observation. Bytes are an ONNX model with weights as inputs.
OPSET = 18
WEIGHT_PREFIX = "network."  # It tells the weights of an ONNX graph from its other inputs.
# ONNX's operation for each kind of layer that a student has, or one for each of the layer's arrays.
_NODES: dict[str, list[tuple[str, dict[str, Any]]]] = {
    "dense": [("Gemm", {"transB": 1})],
    "standardize": [("Sub", {}), ("Div", {})],
    "divide": [("Div", {})],
    "multiply": [("Mul", {})],
    "tanh": [("Tanh", {})],
    "atanh": [("Atanh", {})],
    "rescale": [("Mul", {}), ("Add", {})],
    "clip": [("Max", {}), ("Min", {})],
    "relu": [("Relu", {})],
    "convolution": [("Conv", {})],
    "mix_channels": [("Conv", {})],
    "batch_norm": [("BatchNormalization", {})],
    "to_float": [("Cast", {"to": 1})],
    "flatten": [("Flatten", {})],
    "channels_first": [("Transpose", {"perm": [0, 3, 1, 2]})],
}


def linear(name: str) -> Layer:
    return Layer("dense", (f"{name}.weight", f"{name}.bias"))


def bound(chain: Layers, weights: Weights) -> Layers:
    """Return the layers with the weights in place of their names."""
    main, shortcut, ending = (tuple(_filled(each, weights) for each in part) for part in split_shortcut(chain, weights))
    return (*main, Layer(SHORTCUT, shortcut[0].arrays + shortcut[1].arrays), *ending) if shortcut else main


def _filled(named: Layer, weights: Weights) -> Layer:
    arrays = _arrays_of(named, weights)
    return dense(*arrays) if named.kind == "dense" else layer(named.kind, *arrays)


def split_shortcut(chain: Layers, weights: Weights) -> tuple[Layers, Layers, Layers]:
    """Return the main chain, that of a shortcut, and the layers after their sum. One with no effect is left out.

    In a student's graph, a last layer of the kind SHORTCUT stands for all that action_map.py describes.
    """
    if not chain or chain[-1].kind != SHORTCUT:
        return chain, (), ()
    mean, scale, shortcut, offset, reach, limit = chain[-1].arrays
    if not weights[shortcut].any() and (weights[reach] == weights[limit]).all():
        return chain[:-1], (), ()
    squashing = Layer("divide", (reach,)), Layer("tanh"), Layer("multiply", (reach,))
    branch = Layer("standardize", (mean, scale)), Layer("dense", (shortcut, offset))
    clip = Layer("clip", (-NEARLY_ONE, NEARLY_ONE))
    return (
        chain[:-1] + squashing,
        branch,
        (Layer("divide", (limit,)), clip, Layer("atanh"), Layer("multiply", (limit,))),
    )


def _arrays_of(named: Layer, weights: Weights) -> list[np.ndarray]:
    arrays = [np.asarray(weights[each] if isinstance(each, str) else each, np.float32) for each in named.arrays]
    if named.kind in ("dense", "convolution") and arrays[1].shape != arrays[0].shape[:1]:
        raise ValueError(f"{named.arrays[0]} and its bias do not fit together")
    return arrays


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


def _chain_to_onnx(chain: Layers, weights: Weights) -> "onnx.ModelProto":
    from onnx import TensorProto, helper, numpy_helper

    nodes, constants = list["onnx.NodeProto"](), list["onnx.TensorProto"]()

    def add_node(operation: str, inputs: list[str], arrays: Sequence[np.ndarray] = (), **attributes: Any) -> str:
        operands = [numpy_helper.from_array(array, f"{len(nodes)}/{n}") for n, array in enumerate(arrays)]
        names, result = [*inputs, *(each.name for each in operands)], f"{len(nodes)}/result"
        constants.extend(operands)
        nodes.append(helper.make_node(operation, names, [result], **attributes))
        return result

    def add_layers(layers: Layers, latest: str = OBSERVATION) -> str:
        for each in layers:
            if each.kind == "silu":  # ONNX has no such operation before opset 24.
                latest = add_node("Mul", [latest, add_node("Sigmoid", [latest])])
                continue
            arrays, operations = _arrays_of(each, weights), _NODES[each.kind]
            strides = {"strides": [int(arrays.pop())] * 2} if each.kind == "convolution" else {}
            for place, (operation, attributes) in enumerate(operations):
                latest = add_node(operation, [latest], arrays[place :: len(operations)], **attributes | strides)
        return latest

    main, shortcut, ending = split_shortcut(chain, weights)
    latest = add_layers(main)
    if shortcut:
        latest = add_layers(ending, add_node("Add", [latest, add_layers(shortcut)]))
    input_type = TensorProto.UINT8 if Layer("to_float") in chain else TensorProto.FLOAT
    source = helper.make_tensor_value_info(OBSERVATION, input_type, None)
    result = helper.make_tensor_value_info(latest, TensorProto.FLOAT, None)
    graph = helper.make_graph(nodes, "student", [source], [result], constants)
    return helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", OPSET)])
