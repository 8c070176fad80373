"""The quick form of a network, with which actors and `load_student` act."""

from collections.abc import Callable
from typing import Any

import numpy as np

from adapmen_ray.spaces.layout import NEXT_STATE, OBSERVATION, STATE, Inputs
from adapmen_ray.students.graph import Chain, Graph, Weights, to_onnx
from adapmen_ray.students.onnx_runtime import open_session

# To the network's raw outputs. A student with memory also leaves its NEXT_STATE in the inputs.
Forward = Callable[[Inputs], np.ndarray]
_ELEMENTWISE = {"Sub": np.subtract, "Div": np.divide}
_IN_NUMPY = {"Gemm", "Relu", *_ELEMENTWISE}


def forward_pass(graph: Graph, weights: Weights) -> Forward:
    """NumPy runs dense layers, for which a call to ONNX Runtime costs more than the arithmetic."""
    if not isinstance(graph, bytes) and all(link.operation in _IN_NUMPY for link in graph):
        return _in_numpy(graph, weights)
    return in_onnx_runtime(graph, weights)


def in_onnx_runtime(graph: Graph, weights: Weights) -> Forward:
    run = session_of(to_onnx(graph, weights).SerializeToString())
    return lambda inputs: run(inputs)[0]


def session_of(model: bytes) -> Callable[[Inputs], list[np.ndarray]]:
    """To all the model's outputs."""
    session = open_session(model)
    names = [each.name for each in session.get_inputs()]

    def run(inputs: Inputs) -> list[np.ndarray]:
        results = session.run(None, {name: np.ascontiguousarray(inputs[name]) for name in names})
        if STATE in names:
            inputs[NEXT_STATE] = results[1]
        return results

    return run


def _in_numpy(chain: Chain, weights: Weights) -> Forward:
    steps: list[tuple[Any, np.ndarray]] = []
    for link in chain:
        arrays = link.arrays(weights)
        if link.operation == "Gemm":
            steps += [(np.ndarray.dot, np.ascontiguousarray(arrays[0].T)), (np.add, arrays[1][None])]
        elif link.operation == "Relu":
            steps.append((np.maximum, np.zeros((), np.float32)))
        else:
            steps.append((_ELEMENTWISE[link.operation], np.atleast_2d(arrays[0])))

    def forward(inputs: Inputs) -> np.ndarray:
        values = inputs[OBSERVATION]
        for operation, operand in steps:
            values = operation(values, operand)
        return values

    return forward
