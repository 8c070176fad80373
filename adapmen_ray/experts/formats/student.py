"""Turn a trained student into an expert, and a student's chain of operations into an expert's layers."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.experts.layers import Layer, Layers, dense, layer
from adapmen_ray.experts.model import Model
from adapmen_ray.experts.per_copy import RememberingExpert
from adapmen_ray.spaces.description import check_fit
from adapmen_ray.spaces.heads.box import BoxHead
from adapmen_ray.spaces.heads.discrete import DiscreteHead
from adapmen_ray.students.architecture import StudentModel
from adapmen_ray.students.graph import Chain, Weights
from adapmen_ray.students.memory import StateSizes
from adapmen_ray.students.policy import Policy

_PLAIN_LAYERS = {"Relu": "relu", "Flatten": "flatten", "Transpose": "channels_first"}


@dataclass(frozen=True)
class StudentExpert:
    """This runs a student that an expert's layers cannot express, in the way that `load_student` does."""

    name: str
    model: StudentModel

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        architecture = self.model.architecture
        check_fit(f"model {self.name}", architecture, architecture.part_of(observation_space), action_space)
        policy, head = Policy.of(self.model), architecture.head
        if not architecture.memory:  # The student's spaces are left behind, as they may be part of the environment's.
            return SimpleNamespace(act=lambda observations: head.unpack(policy.act(observations)))

        def step(observations: Any, state: np.ndarray) -> tuple[Any, Any]:
            policy.state = state
            return head.unpack(policy.act(observations)), policy.state

        return RememberingExpert(step, StateSizes(architecture).whole)


def as_expert(name: str, model: StudentModel) -> Model | StudentExpert:
    """Return the student as layers where possible, because only those can go into an expert file beside a Q."""
    architecture, head = model.architecture, model.architecture.head
    if isinstance(model.graph, bytes) or architecture.keys or not isinstance(head, BoxHead | DiscreteHead):
        return StudentExpert(name, model)
    policy = input_layers(model.graph, model.weights)
    if isinstance(head, BoxHead):
        policy += (layer("tanh_where", head.bounded), layer("rescale", head.half_range, head.centre))
    return Model(name, architecture.observation_space, architecture.action_space, policy)


def input_layers(chain: Chain, weights: Weights) -> Layers:
    """Return the layers of a chain that starts at the observation, which dense layers need flattened first."""
    reads_image = any(link.operation == "Conv" for link in chain)
    return (*([] if reads_image else [layer("flatten")]), *layers_of(chain, weights))


def layers_of(chain: Chain, weights: Weights) -> Layers:
    layers: list[Layer] = []
    mean: Any = 0
    lowest: Any = None
    for link in chain:
        arrays, attributes = link.arrays(weights), link.attributes or {}
        match link.operation:
            case "Sub":
                (mean,) = arrays
            case "Div":
                layers.append(layer("standardize", mean, *arrays))
                mean = 0
            case "Max":
                (lowest,) = arrays
            case "Min":
                layers.append(layer("clip", lowest, *arrays))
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
