"""The student as an ONNX model, from raw observations to actions. It needs none of the user's code."""

from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from onnx import compose, helper, numpy_helper

from adapmen_ray.runs.files import write_atomically
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.layout import NEXT_STATE, OBSERVATION, STATE, follow, leaves_of, name_of
from adapmen_ray.students.architecture import StudentModel
from adapmen_ray.students.graph import to_onnx
from adapmen_ray.students.memory import StateSizes
from adapmen_ray.students.network import Network
from adapmen_ray.students.onnx_tracing import trace

# Inner names begin so, and thus differ from any key of an observation.
_NETWORK, _DECODER = "<network>", "<decoder>"


def export_onnx(model: StudentModel, path: Path) -> None:
    layout, head = model.architecture.input_layout, model.architecture.head
    network = compose.add_prefix(to_onnx(model.graph, model.weights), _NETWORK)
    decoder = compose.add_prefix(_decoder_of(head), _DECODER)
    actions = {name_of("action", path): space for path, space in leaves_of(head.space)}
    taken = {*actions, *([STATE, NEXT_STATE] if model.architecture.memory else [])}
    inputs, nodes, constants = [], [], []
    for column, observations in layout.columns.items():
        key = column.removeprefix(f"{OBSERVATION}/")
        name = column if key in taken else key
        shape = observations.space.shape if observations.is_box else observations.shape
        inputs.append(_declare(name, helper.np_dtype_to_tensor_dtype(observations.dtype), shape))
        constants.append(numpy_helper.from_array(np.array([-1, *observations.shape]), f"<shape>{column}"))
        nodes.append(helper.make_node("Reshape", [name, constants[-1].name], [_NETWORK + column]))
    if model.architecture.memory:
        inputs.append(_declare(STATE, onnx.TensorProto.FLOAT, [StateSizes(model.architecture).whole]))
        nodes.append(_rename(STATE, _NETWORK + STATE))
    nodes += [*network.graph.node, _rename(network.graph.output[0].name, decoder.graph.input[0].name)]
    nodes += decoder.graph.node
    outputs = []
    for (name, space), decoded in zip(actions.items(), decoder.graph.output, strict=True):
        nodes.append(_rename(decoded.name, name))
        outputs.append(_declare(name, decoded.type.tensor_type.elem_type, space.shape))
    if model.architecture.memory:
        nodes.append(_rename(network.graph.output[1].name, NEXT_STATE))
        outputs.append(_declare(NEXT_STATE, onnx.TensorProto.FLOAT, [StateSizes(model.architecture).whole]))
    constants += [*network.graph.initializer, *decoder.graph.initializer]
    network.graph.CopyFrom(helper.make_graph(nodes, "student", inputs, outputs, constants))
    write_atomically(path, network.SerializeToString())


def _decoder_of(head: ActionHead) -> onnx.ModelProto:
    def decode(inputs: dict[str, torch.Tensor]) -> tuple[torch.Tensor, ...]:
        actions = head.to_actions(head.predict(inputs["outputs"]))
        return tuple(follow(actions, path) for path, _ in leaves_of(head.space))

    return onnx.load_from_string(trace(Network(), {"outputs": np.zeros((2, head.size), np.float32)}, decode))


def _declare(name: str, element_type: int, shape: Any) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, element_type, ["batch", *map(int, shape)])


def _rename(old: str, new: str) -> onnx.NodeProto:
    return helper.make_node("Identity", [old], [new])
