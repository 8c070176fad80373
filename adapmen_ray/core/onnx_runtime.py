"""ONNX Runtime on one thread, for ONNX experts and for the convolutions of a student that acts."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper


def open_session(model: bytes) -> Any:
    # Its official builds report to Microsoft, unless this is set before they load.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def convolutions(stages: Sequence[tuple[np.ndarray, np.ndarray, int]]) -> Callable[[np.ndarray], np.ndarray]:
    """From uint8 frames, channels first, to flat features. Each stage has a weight, bias, stride and ReLU."""
    nodes, constants = [helper.make_node("Cast", ["frames"], ["in0"], to=TensorProto.FLOAT)], []
    for n, (weight, bias, stride) in enumerate(stages):
        constants += [numpy_helper.from_array(weight, f"weight{n}"), numpy_helper.from_array(bias, f"bias{n}")]
        nodes.append(helper.make_node("Conv", [f"in{n}", f"weight{n}", f"bias{n}"], [f"sum{n}"], strides=[stride] * 2))
        nodes.append(helper.make_node("Relu", [f"sum{n}"], [f"in{n + 1}"]))
    nodes.append(helper.make_node("Flatten", [f"in{len(stages)}"], ["features"]))
    frames = helper.make_tensor_value_info("frames", TensorProto.UINT8, None)
    features = helper.make_tensor_value_info("features", TensorProto.FLOAT, None)
    graph = helper.make_graph(nodes, "convolutions", [frames], [features], constants)
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    session = open_session(model.SerializeToString())
    return lambda batch: session.run(None, {"frames": np.ascontiguousarray(batch, np.uint8)})[0]
