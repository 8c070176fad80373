"""The student's outputs together with its last hidden layer, in one pass."""

from collections.abc import Callable
from functools import cache

import numpy as np

from adapmen_ray.spaces.layout import OBSERVATION, Inputs
from adapmen_ray.students.graph import Graph, Weights, to_onnx
from adapmen_ray.students.inference import forward_pass, session_of

FeatureForward = Callable[[Inputs], tuple[np.ndarray, np.ndarray]]
MOST_FEATURES = 256  # More are projected down, since novelty costs their square.


def forward_with_features(graph: Graph, weights: Weights) -> FeatureForward:
    if isinstance(graph, bytes):
        return _in_onnx_runtime(graph, weights)
    last = max(place for place, link in enumerate(graph) if link.operation == "Gemm")
    body, last_layer = forward_pass(graph[:last], weights), forward_pass(graph[last:], weights)

    def forward(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        features = body(inputs)
        return last_layer({OBSERVATION: features}), _narrowed(features)

    return forward


def _in_onnx_runtime(graph: bytes, weights: Weights) -> FeatureForward:
    """The features are the input of the last dense layer. A network with none has only its outputs."""
    model = to_onnx(graph, weights)
    dense = [node for node in model.graph.node if node.op_type in ("Gemm", "MatMul")]
    if dense:
        model.graph.node.add(op_type="Identity", input=[dense[-1].input[0]], output=["<features>"])
        model.graph.output.add(name="<features>")
    run = session_of(model.SerializeToString())

    def forward(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        results = run(inputs)
        outputs, features = results[0], results[-1 if dense else 0]
        has_a_row_each = features.ndim > 1 and len(features) == len(outputs)
        return outputs, _narrowed(features.reshape(len(outputs), -1) if has_a_row_each else outputs)

    return forward


def _narrowed(features: np.ndarray) -> np.ndarray:
    return features if features.shape[1] <= MOST_FEATURES else features @ _projection(features.shape[1])


@cache
def _projection(width: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((width, MOST_FEATURES), np.float32) / np.float32(width**0.5)
