"""Run a student's graph without torch, in NumPy or in ONNX Runtime."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from adapmen_ray.spaces.layout import NEXT_STATE, OBSERVATION, STATE, Inputs
from adapmen_ray.students.graph import Graph, Weights, bound, split_shortcut, to_onnx
from adapmen_ray.students.layers import SHORTCUT, runner
from adapmen_ray.transfers import Array, constant

# A forward pass gives the raw outputs. A student with memory also leaves its NEXT_STATE in the inputs.
Forward = Callable[[Inputs], np.ndarray]
FeatureForward = Callable[[Inputs], tuple[np.ndarray, np.ndarray]]
MOST_FEATURES = 256  # More are projected down, since novelty costs their square.
_IN_NUMPY = {"dense", "relu", "silu", "standardize", "divide", "multiply", "rescale", "clip", "tanh", "atanh", SHORTCUT}


def forward_pass(graph: Graph, weights: Weights) -> Forward:
    """Return a function that runs the graph.

    NumPy runs a plain chain of dense layers, which spares every actor the import of ONNX and a new session each round.
    """
    if isinstance(graph, bytes) or any(each.kind not in _IN_NUMPY for each in graph):
        return in_onnx_runtime(graph, weights)
    return runner(bound(graph, weights), column=OBSERVATION)


def in_onnx_runtime(graph: Graph, weights: Weights) -> Forward:
    run = _session_of(to_onnx(graph, weights).SerializeToString())
    return lambda inputs: run(inputs)[0]


def open_session(model: bytes) -> Any:
    """Open an ONNX model on one thread."""
    # Its official builds report to Microsoft, unless this is set before they load.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def _session_of(model: bytes) -> Callable[[Inputs], list[np.ndarray]]:
    session = open_session(model)
    names = [each.name for each in session.get_inputs()]

    def run(inputs: Inputs) -> list[np.ndarray]:
        results = session.run(None, {name: np.ascontiguousarray(inputs[name]) for name in names})
        if STATE in names:
            inputs[NEXT_STATE] = results[1]
        return results

    return run


def forward_with_features(graph: Graph, weights: Weights) -> FeatureForward:
    """Return a function that gives the outputs and the last hidden layer in one pass."""
    if isinstance(graph, bytes):
        return _features_in_onnx_runtime(graph, weights)
    main, shortcut, ending = split_shortcut(graph, weights)
    last = max(place for place, each in enumerate(main) if each.kind == "dense")
    body, last_layers = forward_pass(main[:last], weights), forward_pass(main[last:], weights)
    beside, after = forward_pass(shortcut, weights), runner(bound(ending, weights))

    def forward(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        features = body(inputs)
        outputs = last_layers({OBSERVATION: features})
        return after(outputs + beside(inputs)) if shortcut else outputs, narrowed(features)

    return forward


def _features_in_onnx_runtime(graph: bytes, weights: Weights) -> FeatureForward:
    """Take the input of the last dense layer as the features, or the outputs if there is no such layer."""
    model = to_onnx(graph, weights)
    products = (node for node in model.graph.node if node.op_type in ("Gemm", "MatMul"))
    dense = [node for node in products if not node.input[1].endswith("action_shortcut")]
    if dense:
        model.graph.node.add(op_type="Identity", input=[dense[-1].input[0]], output=["<features>"])
        model.graph.output.add(name="<features>")
    run = _session_of(model.SerializeToString())

    def forward(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        results = run(inputs)
        outputs, features = results[0], results[-1 if dense else 0]
        has_a_row_each = features.ndim > 1 and len(features) == len(outputs)
        return outputs, narrowed(features.reshape(len(outputs), -1) if has_a_row_each else outputs)

    return forward


def narrowed(features: Array) -> Array:
    if features.shape[1] <= MOST_FEATURES:
        return features
    return features @ constant(_projection(features.shape[1]).ravel(), features).reshape(-1, MOST_FEATURES)


@cache
def _projection(width: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((width, MOST_FEATURES), np.float32) / np.float32(width**0.5)
