"""NumPy, ONNX Runtime and torch must give the same outputs for a dense student."""

import numpy as np
import pytest
import torch
from gymnasium import spaces

from adapmen_ray.students import inference
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.network import StudentNetwork
from adapmen_ray.students.tracing import graph_of


@pytest.mark.parametrize("rows", [1, 7])
@pytest.mark.parametrize("hidden", [(), (16, 8)], ids=str)
@pytest.mark.parametrize("actions", [spaces.Discrete(3), spaces.Box(-1, 1, (2,))], ids=["discrete", "box"])
def test_numpy_agrees_with_onnx_runtime_and_torch(monkeypatch, actions, hidden, rows):
    torch.manual_seed(0)
    generator, architecture = np.random.default_rng(0), Architecture(spaces.Box(-3, 3, (5,)), actions, hidden)
    network = StudentNetwork(architecture)
    # Every weight moves, or the normalisation of the inputs would still be the identity.
    moved = {name: each + generator.uniform(0, 0.3, each.shape) for name, each in network.weights().items()}
    network.set_weights({name: np.asarray(each, np.float32) for name, each in moved.items()})
    graph, weights = graph_of(network, architecture), network.weights()
    inputs = {"observation": generator.uniform(-3, 3, (rows, 5)).astype(np.float32)}
    in_onnx_runtime = inference.in_onnx_runtime(graph, weights)(inputs)

    monkeypatch.setattr(inference, "open_session", lambda _: pytest.fail("A dense student must run in NumPy."))
    in_numpy = inference.forward_pass(graph, weights)(inputs)

    np.testing.assert_allclose(in_numpy, in_onnx_runtime, atol=1e-5, strict=True)
    np.testing.assert_allclose(in_numpy, network.infer(inputs), atol=1e-5, strict=True)
