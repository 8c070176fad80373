"""Turn a trained student into an expert."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.experts.model import Model
from adapmen_ray.experts.per_copy import Memory, SteppingExpert
from adapmen_ray.spaces.description import check_fit
from adapmen_ray.spaces.heads.box import BoxHead
from adapmen_ray.spaces.heads.discrete import DiscreteHead
from adapmen_ray.spaces.layout import STATE
from adapmen_ray.students.architecture import StudentModel
from adapmen_ray.students.graph import Weights, bound
from adapmen_ray.students.layers import Layers, layer
from adapmen_ray.students.memory import StateSizes
from adapmen_ray.students.policy import Policy


@dataclass(frozen=True)
class StudentExpert:
    """This runs a student that an expert's layers cannot express, in the way that `load_student` does."""

    name: str
    model: StudentModel

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        architecture = self.model.architecture
        check_fit(f"model {self.name}", architecture, architecture.part_of(observation_space), action_space)
        return _Teacher(self.model)


class _Teacher(SteppingExpert):
    """This expert declares no spaces, since the student's may be only part of the environment's."""

    def __init__(self, model: StudentModel) -> None:
        architecture = model.architecture
        super().__init__({STATE: np.zeros(StateSizes(architecture).whole)} if architecture.memory else None)
        self._policy, self._head = Policy.of(model), architecture.head

    def step(self, observations: Any, memory: Memory, copies: np.ndarray | None) -> Any:
        self._policy.state = memory.get(STATE)
        actions = self._policy.act(observations)
        if memory:
            memory[STATE][:] = self._policy.state
        return self._head.unpack(actions)


def as_expert(name: str, model: StudentModel) -> Model | StudentExpert:
    """Return the student as layers where possible, because only those can go into an expert file beside a Q."""
    architecture, head = model.architecture, model.architecture.head
    if isinstance(model.graph, bytes) or architecture.keys or not isinstance(head, BoxHead | DiscreteHead):
        return StudentExpert(name, model)
    policy = input_layers(model.graph, model.weights)
    if isinstance(head, BoxHead):
        policy += (layer("tanh_where", head.bounded), layer("rescale", head.half_range, head.centre))
    return Model(name, architecture.observation_space, architecture.action_space, policy)


def input_layers(chain: Layers, weights: Weights) -> Layers:
    """Return the layers of a chain that starts at the observation, which dense layers need flattened first."""
    reads_image = any(each.kind == "convolution" for each in chain)
    return (*([] if reads_image else [layer("flatten")]), *bound(chain, weights))
