"""All of a student but its weights, as JSON data. Files and pickles both hold it so."""

import base64
from typing import Any

from adapmen_ray.spaces.description import describe, rebuild
from adapmen_ray.students import version_1
from adapmen_ray.students.architecture import NETWORK_KEYS, Architecture, StudentModel
from adapmen_ray.students.graph import Graph, Link, Weights

VERSION = 2
UNNAMED_MODULE = "<module>"  # A file says only that the student had one, and not whose code that was.


def header_of_student(model: StudentModel) -> dict[str, Any]:
    architecture, graph = model.architecture, model.graph
    return {
        "observation_space": describe(architecture.env_observation_space),
        "action_space": describe(architecture.action_space),
        **{name: getattr(architecture, name) for name in NETWORK_KEYS},
        "has_module": architecture.module is not None,
        "graph": base64.b64encode(graph).decode() if isinstance(graph, bytes) else [list(link) for link in graph],
    }


def student_from(version: int, header: dict[str, Any], weights: Weights) -> StudentModel:
    spaces, hidden = (rebuild(header["observation_space"]), rebuild(header["action_space"])), tuple(header["hidden"])
    if version == 1:
        return version_1.upgrade(*spaces, hidden, weights)
    network = {name: header[name] for name in NETWORK_KEYS if name in header}
    network |= {"hidden": hidden, "keys": header["keys"] and tuple(header["keys"])}
    architecture = Architecture(*spaces, module=UNNAMED_MODULE if header.get("has_module") else None, **network)
    return StudentModel(architecture, _graph(header["graph"]), weights)


def _graph(stored: str | list[Any]) -> Graph:
    if isinstance(stored, str):
        return base64.b64decode(stored)
    return tuple(Link(operation, tuple(operands), attributes) for operation, operands, attributes in stored)
