"""A student as an expert, and any chain of ours as an expert's layers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.experts.layers import Layer, Layers, dense, layer
from adapmen_ray.experts.memory import RememberingExpert
from adapmen_ray.experts.model import Model
from adapmen_ray.spaces.description import check_fit
from adapmen_ray.spaces.heads.box import BoxHead
from adapmen_ray.spaces.heads.discrete import DiscreteHead
from adapmen_ray.spaces.layout import NEXT_STATE, STATE, select_keys
from adapmen_ray.students.architecture import StudentModel
from adapmen_ray.students.graph import Chain, Weights
from adapmen_ray.students.inference import forward_pass
from adapmen_ray.students.memory import StateSizes
from adapmen_ray.students.student import Student

_PLAIN_LAYERS = {"Relu": "relu", "Flatten": "flatten", "Transpose": "channels_first"}


@dataclass(frozen=True)
class StudentExpert:
    """A student that an expert's layers cannot express. It acts as `load_student`'s does."""

    name: str
    model: StudentModel

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        architecture = self.model.architecture
        check_fit(f"model {self.name}", architecture, select_keys(observation_space, architecture.keys), action_space)
        return _remembering(self.model) if architecture.memory else _Policy(Student(self.model))


def _remembering(model: StudentModel) -> RememberingExpert:
    forward, layout, head = (
        forward_pass(model.graph, model.weights),
        model.architecture.input_layout,
        model.architecture.head,
    )

    def step(observations: Any, state: np.ndarray) -> tuple[Any, np.ndarray]:
        inputs = layout.encode(observations) | {STATE: state}
        return head.unpack(head.decode(forward(inputs))), inputs[NEXT_STATE]

    return RememberingExpert(step, StateSizes(model.architecture).whole)


class _Policy:
    """Without the student's spaces, which may be only a part of the environment's."""

    def __init__(self, student: Student) -> None:
        self.act = student.act


def as_expert(name: str, model: StudentModel) -> Model | StudentExpert:
    """Layers where they serve, because only those can go into an expert file beside a Q."""
    architecture, head = model.architecture, model.architecture.head
    if isinstance(model.graph, bytes) or architecture.keys or not isinstance(head, BoxHead | DiscreteHead):
        return StudentExpert(name, model)
    policy = input_layers(model.graph, model.weights)
    if isinstance(head, BoxHead):
        policy += (layer("tanh_where", head.bounded), layer("rescale", head.half_range, head.centre))
    return Model(name, architecture.observation_space, architecture.action_space, policy)


def input_layers(chain: Chain, weights: Weights) -> Layers:
    """For a chain that starts at the observation. An expert gets a Box in its shape, and dense layers need it flat."""
    reads_image = any(link.operation == "Conv" for link in chain)
    return (*([] if reads_image else [layer("flatten")]), *layers_of(chain, weights))


def layers_of(chain: Chain, weights: Weights) -> Layers:
    layers: list[Layer] = []
    mean: Any = 0
    for link in chain:
        arrays, attributes = link.arrays(weights), link.attributes or {}
        match link.operation:
            case "Sub":
                (mean,) = arrays
            case "Div":
                layers.append(layer("standardize", mean, *arrays))
                mean = 0
            case "Gemm":
                layers.append(dense(*arrays))
            case "Conv":
                filters, bias = arrays if len(arrays) == 2 else (arrays[0], np.zeros(len(arrays[0])))
                layers.append(layer("convolution", filters, bias, attributes.get("strides", [1])[0]))
            case "BatchNormalization":
                gain, bias, centre, variance = arrays
                factor = gain / np.sqrt(variance + attributes["epsilon"])
                layers.append(layer("rescale", factor, bias - centre * factor))
            case "Cast":
                pass  # An expert's inputs are floats already.
            case operation:
                layers.append(layer(_PLAIN_LAYERS[operation]))
    return tuple(layers)
