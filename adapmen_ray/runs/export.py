"""Export the student as an ONNX model from raw observations to actions. It needs none of the user's code."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from gymnasium import spaces
from onnx import compose, helper, numpy_helper

from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs.files import write_atomically
from adapmen_ray.runs.student_file import KEYS_PROPERTY
from adapmen_ray.spaces.layout import NEXT_STATE, OBSERVATION, STATE, follow, leaves_of, name_of
from adapmen_ray.spaces.masks import MASKED_SCORE
from adapmen_ray.students.architecture import Architecture, StudentModel
from adapmen_ray.students.familiar import Familiar
from adapmen_ray.students.graph import to_onnx
from adapmen_ray.students.guard import marked, sound_rows
from adapmen_ray.students.memory import StateSizes, example_inputs
from adapmen_ray.students.network import Network
from adapmen_ray.students.tracing import trace

# Inner names begin so, and thus differ from any key of an observation.
_NETWORK, DECODER, _SHAPE = "<network>", "<decoder>", "<shape>"
_OUTPUTS, MASK, UNFAMILIARITY = "outputs", "action_mask", "unfamiliarity"
RAW_OUTPUTS = DECODER + _OUTPUTS


def export_onnx(model: StudentModel, path: Path, with_mask: bool = False, with_unfamiliarity: bool = False) -> None:
    write_atomically(path, onnx_model_of(model, with_mask, with_unfamiliarity).SerializeToString())


def is_onnx_export(path: Path) -> bool:
    """Say whether any release exported this file. A tool that converts one puts its own name in as the producer."""
    model = onnx.load_from_string(path.read_bytes())
    has_our_names = any(each.name.startswith(_SHAPE + OBSERVATION) for each in model.graph.initializer)
    return has_our_names and model.graph.name == "student" and model.producer_name in ("", "pytorch")


def onnx_model_of(
    model: StudentModel, with_mask: bool, with_unfamiliarity: bool, with_guard: bool = True
) -> onnx.ModelProto:
    """Build the model. `with_mask` adds an input that says which discrete actions are allowed.

    `with_guard` marks the actions of each row that is not valid, and keeps its memory as it was.
    """
    architecture = model.architecture
    layout, head = architecture.input_layout, architecture.head
    if with_mask and not head.takes_masks:
        raise AdapMenError(
            f"Only Discrete and MultiDiscrete actions have masks, and these are {head.space}. Drop --action-mask."
        )
    network = compose.add_prefix(to_onnx(model.graph, model.weights), _NETWORK)
    familiar = model.require_familiar() if with_unfamiliarity else None
    decoder = compose.add_prefix(_decoder_of(architecture, with_mask, with_guard, familiar), DECODER)
    actions = {name_of("action", path): space for path, space in leaves_of(head.space)}
    taken = {*actions, *([STATE, NEXT_STATE] if architecture.memory else []), *([MASK] if with_mask else [])}
    taken |= {UNFAMILIARITY} if with_unfamiliarity else set()
    inputs, nodes, constants = [], [], []
    for column, observations in layout.columns.items():
        key = column.removeprefix(f"{OBSERVATION}/")
        name = column if key in taken else key
        shape = observations.space.shape if observations.is_box else observations.shape
        inputs.append(_declare(name, helper.np_dtype_to_tensor_dtype(observations.dtype), shape))
        constants.append(numpy_helper.from_array(np.array([-1, *observations.shape]), _SHAPE + column))
        if observations.dtype == np.uint8:  # TensorRT takes bytes only into a cast.
            nodes.append(helper.make_node("Cast", [name], [name := f"<float>{column}"], to=onnx.TensorProto.FLOAT))
        nodes.append(helper.make_node("Reshape", [name, constants[-1].name], [_NETWORK + column]))
    results = {name: space.shape for name, space in actions.items()}
    if architecture.memory:
        results[NEXT_STATE] = (StateSizes(architecture).whole,)
        inputs.append(_declare(STATE, onnx.TensorProto.FLOAT, results[NEXT_STATE]))
        nodes.append(_rename(STATE, _NETWORK + STATE))
    if with_unfamiliarity:
        results[UNFAMILIARITY] = ()
    if with_mask:
        inputs.append(_declare(MASK, onnx.TensorProto.BOOL, [head.size]))
        nodes.append(_rename(MASK, DECODER + MASK))
    nodes += network.graph.node
    nodes += map(_rename, (each.name for each in network.graph.output), (each.name for each in decoder.graph.input))
    read = {each.name for each in decoder.graph.input}
    nodes += [_rename(_NETWORK + name, DECODER + name) for name in (*layout.columns, STATE) if DECODER + name in read]
    nodes += decoder.graph.node
    outputs = []
    for (name, shape), decoded in zip(results.items(), decoder.graph.output, strict=True):
        nodes.append(_rename(decoded.name, name))
        outputs.append(_declare(name, decoded.type.tensor_type.elem_type, shape))
    constants += [*network.graph.initializer, *decoder.graph.initializer]
    network.graph.CopyFrom(helper.make_graph(nodes, "student", inputs, outputs, constants))
    if isinstance(layout.space, spaces.Dict):
        helper.set_model_props(network, {KEYS_PROPERTY: json.dumps(list(layout.space))})
    return network


def _decoder_of(
    architecture: Architecture, with_mask: bool, with_guard: bool, familiar: Familiar | None
) -> onnx.ModelProto:
    """Trace what follows the network: masks, decoding, remembering the action, and any unfamiliarity score."""
    head, layout, sizes = architecture.head, architecture.input_layout, StateSizes(architecture)
    example: dict[str, np.ndarray] = {_OUTPUTS: np.zeros((2, head.size), np.float32)}
    if architecture.memory:
        example[NEXT_STATE] = np.zeros((2, sizes.whole), np.float32)
    if with_mask:
        example[MASK] = np.ones((2, head.size), bool)
    example |= example_inputs(architecture, 2)

    def decode(inputs: dict[str, torch.Tensor]) -> tuple[torch.Tensor, ...]:
        targets = head.predict(inputs[_OUTPUTS].where(inputs[MASK], MASKED_SCORE) if with_mask else inputs[_OUTPUTS])
        actions = head.to_actions(targets)
        results = [follow(actions, path) for path, _ in leaves_of(head.space)]
        if architecture.memory:
            chosen = [targets.reshape(-1, sizes.action).float()] if sizes.action else []
            results.append(torch.cat((*chosen, inputs[NEXT_STATE][:, sizes.action :]), 1))
        if with_guard:
            sound = sound_rows({name: inputs[name] for name in layout.columns}, layout, inputs[_OUTPUTS])
            kept = [results.pop().where(sound[:, None], inputs[STATE])] if architecture.memory else []
            results = [*(marked(each, sound) for each in results), *kept]
        if familiar:
            in_torch = Familiar(*map(torch.tensor, vars(familiar).values()))  # type: ignore[arg-type]
            results.append(in_torch.unfamiliarity(inputs, layout, torch))
        return tuple(results)

    return onnx.load_from_string(trace(Network(), example, decode))


def _declare(name: str, element_type: int, shape: Any) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, element_type, ["batch", *map(int, shape)])


def _rename(old: str, new: str) -> onnx.NodeProto:
    return helper.make_node("Identity", [old], [new])
