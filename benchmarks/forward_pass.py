"""Time one action from a dense student, in each form that could run it."""

from time import perf_counter

import numpy as np
import torch
from gymnasium import spaces
from threadpoolctl import threadpool_limits

from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.inference import forward_pass, in_onnx_runtime
from adapmen_ray.students.network import StudentNetwork
from adapmen_ray.students.tracing import graph_of
from benchmarks.common import show

REPEATS = 7


def microseconds(call, count: int) -> float:
    started = perf_counter()
    for _ in range(count):
        call()
    return (perf_counter() - started) / count * 1e6


def compare(inputs: int, hidden: tuple[int, ...]) -> None:
    architecture = Architecture(spaces.Box(-1, 1, (inputs,)), spaces.Discrete(2), hidden)
    network, row = StudentNetwork(architecture), {"observation": np.zeros((1, inputs), np.float32)}
    graph, weights = graph_of(network, architecture), network.weights()
    builders = {
        "NumPy": lambda: forward_pass(graph, weights),
        "ONNX Runtime": lambda: in_onnx_runtime(graph, weights),
        "torch": lambda: network.infer,
    }
    for name, build in builders.items():
        forward = build()
        calls = [microseconds(lambda forward=forward: forward(row), 2000) for _ in range(REPEATS)]
        show(f"{inputs} inputs, {name}: an action", calls, ".1f", " µs")
        if name != "torch":
            show(
                f"{inputs} inputs, {name}: new weights",
                [microseconds(build, 10) for _ in range(REPEATS)],
                ",.0f",
                " µs",
            )


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        compare(4, (64, 64))
        compare(259, (128, 128))
