"""Describe all of a student but its weights as JSON data, which is how files and pickles hold it."""

import base64
from typing import Any

from adapmen_ray import migrations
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
    header, (weights, familiar) = migrations.student_header(version, header), split_familiar(arrays)
    both = rebuild(header["observation_space"]), rebuild(header["action_space"])
    network = {name: header[name] for name in (*NETWORK_KEYS, "integer_images") if name in header}
    network |= {"hidden": tuple(header["hidden"]), "keys": header["keys"] and tuple(header["keys"])}
    architecture = Architecture(*both, module=UNNAMED_MODULE if header["has_module"] else None, **network)
    return StudentModel(architecture, _graph(header["graph"], architecture), weights, familiar)


def _graph(stored: str | list[Any] | None, architecture: Architecture) -> Graph:
    if stored is None:
        return chain_of(architecture)
    if isinstance(stored, str):
        return base64.b64decode(stored)
    return tuple(Layer(kind, tuple(operands)) for kind, operands in stored)
