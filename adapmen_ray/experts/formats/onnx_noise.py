"""Take the sampling out of an ONNX policy that was exported with it."""

import onnx
from onnx import helper

_WEIGHING = frozenset({"Gemm", "MatMul", "Conv", "ConvTranspose", "Einsum", "LSTM", "GRU", "RNN", "Loop", "Scan", "If"})


def remove_sampling(graph: onnx.GraphProto) -> bool:
    """Replace each draw of an action with its mean or its best choice, and say whether there was any.

    Noise that passes through further layers, as a diffusion policy's does, is part of the model, and stays.
    """
    feeds_a_layer: set[str] = set()
    has_changed = False
    for index in reversed(range(len(graph.node))):  # ONNX lists its nodes in order of use.
        node = graph.node[index]
        if node.op_type in _WEIGHING or feeds_a_layer.intersection(node.output):
            feeds_a_layer.update(node.input)
        elif node.op_type in ("RandomNormal", "RandomNormalLike") and not any(
            each.name == "mean" and each.f for each in node.attribute
        ):
            # This gives zeros of the right shape and type. A scale of 0 would abort ONNX Runtime.
            result, noise = node.output[0], f"{node.output[0]}<noise>"
            node.output[0] = noise
            graph.node.insert(index + 1, helper.make_node("Sub", [noise, noise], [result]))
            has_changed = True
        elif node.op_type == "Multinomial" and _number(node, "sample_size", 1) == 1:
            best = f"{node.output[0]}<best>"
            choose = helper.make_node("ArgMax", node.input, [best], axis=1, keepdims=1)
            node.CopyFrom(
                helper.make_node("Cast", [best], node.output, to=_number(node, "dtype", onnx.TensorProto.INT32))
            )
            graph.node.insert(index, choose)
            has_changed = True
    return has_changed


def _number(node: onnx.NodeProto, name: str, default: int) -> int:
    return next((each.i for each in node.attribute if each.name == name), default)
