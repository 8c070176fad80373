"""Describe all of a student but its weights as JSON data, which is how files and pickles hold it."""

import base64
from typing import Any

from gymnasium import spaces

from adapmen_ray.spaces.description import describe, rebuild
from adapmen_ray.students.architecture import NETWORK_KEYS, Architecture, StudentModel
from adapmen_ray.students.chain import chain_of
from adapmen_ray.students.familiar import split_familiar
from adapmen_ray.students.graph import Graph, Weights
from adapmen_ray.students.layers import Layer

VERSION = 5
UNNAMED_MODULE = "<module>"  # A file says only that the student had one, and not whose code that was.


def header_of_student(model: StudentModel) -> dict[str, Any]:
    architecture, graph = model.architecture, model.graph
    return {
        "observation_space": describe(architecture.env_observation_space),
        "action_space": describe(architecture.action_space),
        **{name: getattr(architecture, name) for name in NETWORK_KEYS},
        "integer_images": architecture.integer_images,
        "has_module": architecture.module is not None,
        "graph": base64.b64encode(graph).decode() if isinstance(graph, bytes) else [list(each) for each in graph],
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
    return StudentModel(architecture, _graph(version, header["graph"], architecture), weights, familiar)


def _graph(version: int, stored: str | list[Any], architecture: Architecture) -> Graph:
    if isinstance(stored, str):
        return base64.b64decode(stored)
    if version < 5:  # It lists ONNX's operations, which are those of its architecture's chain.
        return chain_of(architecture)
    return tuple(Layer(kind, tuple(operands)) for kind, operands in stored)


def from_version_1(
    observation_space: spaces.Space[Any], action_space: spaces.Space[Any], hidden: tuple[int, ...], weights: Weights
) -> StudentModel:
    """Give a graph to a student of format version 1, which stored only weights."""
    architecture = Architecture(observation_space, action_space, hidden, flatten=True)
    return StudentModel(architecture, chain_of(architecture), weights)
