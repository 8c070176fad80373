"""Describe all of a student but its weights as JSON data, which is how files and pickles hold it."""

import base64
from typing import Any

from gymnasium import spaces

from adapmen_ray.spaces.description import describe, rebuild
from adapmen_ray.spaces.observations import Observations
from adapmen_ray.students.architecture import NETWORK_KEYS, Architecture, StudentModel
from adapmen_ray.students.familiar import split_familiar
from adapmen_ray.students.graph import TO_FLOAT, Graph, Link, Weights, convolution, linear

VERSION = 4
UNNAMED_MODULE = "<module>"  # A file says only that the student had one, and not whose code that was.


def header_of_student(model: StudentModel) -> dict[str, Any]:
    architecture, graph = model.architecture, model.graph
    return {
        "observation_space": describe(architecture.env_observation_space),
        "action_space": describe(architecture.action_space),
        **{name: getattr(architecture, name) for name in NETWORK_KEYS},
        "integer_images": architecture.integer_images,
        "has_module": architecture.module is not None,
        "graph": base64.b64encode(graph).decode() if isinstance(graph, bytes) else [list(link) for link in graph],
    }


def student_from(version: int, header: dict[str, Any], arrays: Weights) -> StudentModel:
    weights, familiar = split_familiar(arrays)
    both, hidden = (rebuild(header["observation_space"]), rebuild(header["action_space"])), tuple(header["hidden"])
    if version == 1:
        return from_version_1(*both, hidden, weights)
    network = {name: header[name] for name in NETWORK_KEYS if name in header}
    network |= {"hidden": hidden, "keys": header["keys"] and tuple(header["keys"])}
    network["integer_images"] = header.get("integer_images", False)
    architecture = Architecture(*both, module=UNNAMED_MODULE if header.get("has_module") else None, **network)
    return StudentModel(architecture, _graph(header["graph"]), weights, familiar)


def _graph(stored: str | list[Any]) -> Graph:
    if isinstance(stored, str):
        return base64.b64decode(stored)
    return tuple(Link(operation, tuple(operands), attributes) for operation, operands, attributes in stored)


def from_version_1(
    observation_space: spaces.Space[Any], action_space: spaces.Space[Any], hidden: tuple[int, ...], weights: Weights
) -> StudentModel:
    """Give a graph to a student of format version 1, which stored only weights."""
    observations, relu = Observations(observation_space), Link("Relu")
    chain = [Link("Transpose", attributes={"perm": [0, 3, 1, 2]})] if observations.channels_last else []
    if observations.is_image:
        chain += [TO_FLOAT, Link("Div", (255,)), convolution("convolutions.0", 4), relu]
        chain += [convolution("convolutions.2", 2), relu, Link("Flatten")]
    else:
        chain += [Link("Sub", ("mean",)), Link("Div", ("scale",))]
    for index in range(len(hidden)):
        chain += [linear(f"layers.{index}"), relu]
    chain.append(linear(f"layers.{len(hidden)}"))
    return StudentModel(Architecture(observation_space, action_space, hidden, flatten=True), tuple(chain), weights)
