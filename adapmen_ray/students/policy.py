"""A Policy takes the student's whole step: inputs, memory, masks, network and decoding.

Rollouts, evaluation, the clip and `load_student` all act through this one class.
"""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.spaces.layout import NEXT_STATE, STATE, Inputs
from adapmen_ray.spaces.masks import masked
from adapmen_ray.students.architecture import Architecture, StudentModel
from adapmen_ray.students.graph import Graph, Weights
from adapmen_ray.students.inference import forward_pass, forward_with_features
from adapmen_ray.students.memory import StateSizes
from adapmen_ray.transfers import Array, as_type, beside, namespace_of


class Proposal(NamedTuple):
    """A proposal is what the student would do on one step, with a row for each environment copy."""

    inputs: Inputs  # With the state of its memory, if it has one.
    outputs: Array  # The network's raw outputs, in which masked actions have a very low score.
    actions: Array
    features: Array | None  # The last hidden layer, if the weights were loaded `with_features`.


class Policy:
    """A policy runs a student on a batch. Each step is `propose` and then `executed`, or `act` for both at once."""

    def __init__(self, architecture: Architecture, device: Any = None) -> None:
        """Make a policy for NumPy's arrays, or with a torch `device` one for the tensors that are there."""
        self._layout, self._head = architecture.input_layout, architecture.head
        self._sizes = StateSizes(architecture) if architecture.memory else None
        self.state: Array = None  # The memory, with a row for each copy. None stands for zeros.
        self._network = None
        if device is not None:
            from adapmen_ray.students.on_device import NetworkOnDevice

            self._network = NetworkOnDevice(architecture, device)

    @classmethod
    def of(cls, model: StudentModel) -> "Policy":
        return cls(model.architecture).load(model.graph, model.weights)

    def load(self, graph: Graph, weights: Weights, with_features: bool = False) -> "Policy":
        """Take new weights, and keep the memory of the episodes in progress."""
        if self._network:
            self._forward: Callable[[Inputs], tuple[Array, Any]] = self._network.loaded(weights, with_features)
        elif with_features:
            self._forward = forward_with_features(graph, weights)
        else:
            forward = forward_pass(graph, weights)
            self._forward = lambda inputs: (forward(inputs), None)
        return self

    def reset(self, rows: Any = None) -> None:
        """Clear the memory of the copies that start an episode. `rows` is a mask or indices, and None is all."""
        if rows is None:
            self.state = None
        elif self.state is not None:
            self.state[rows] = 0

    def begin_episodes(self, is_new: Array) -> None:
        """Do as `reset` does with a mask, but without making the host wait for a device."""
        self.state = namespace_of(self.state).where(is_new[:, None], 0.0, self.state)

    def propose(
        self, inputs: Inputs, masks: np.ndarray | None = None, explore: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> Proposal:
        """Choose an allowed action for each row. The memory does not move on until `executed` is called."""
        if self._sizes:
            inputs = inputs | {STATE: self._state_for(next(iter(inputs.values())), self._sizes)}
        own, features = self._forward(inputs)
        outputs = masked(explore(own) if explore else own, masks)
        self._proposal = Proposal(inputs, outputs, self._head.decode(outputs), features)
        self._is_the_networks_own = outputs is own
        return self._proposal

    def executed(self, actions: Array) -> None:
        """End the step. The next observation follows from these actions, so they are the ones to remember."""
        if not self._sizes:
            return
        self.state = self._proposal.inputs[NEXT_STATE]
        if width := self._sizes.action:
            # The network has written its own choice there, of which it knows neither masks nor takeovers.
            actions = beside(actions, self.state)
            differs = (actions != self._proposal.actions).reshape(len(actions), -1).any(1)
            rows = differs | (not self._is_the_networks_own)
            targets = as_type(self._head.targets(actions).reshape(-1, width), np.float32)
            self.state[:, :width] = namespace_of(targets).where(rows[:, None], targets, self.state[:, :width])

    def act(self, observations: Any, masks: np.ndarray | None = None) -> Array:
        """Take a whole step for a student that acts alone, from a batch of the environment's observations."""
        actions = self.propose(self._layout.encode(observations), masks).actions
        self.executed(actions)
        return actions

    def shadow(self, inputs: Inputs, masks: np.ndarray | None) -> np.ndarray:
        """Take a step beside another student, whose `inputs` say what was executed last. Return the outputs."""
        if self._sizes and self.state is not None:
            self.state[:, : self._sizes.last_step] = inputs[STATE][:, : self._sizes.last_step]
        proposal = self.propose(inputs, masks)
        self.executed(proposal.actions)
        return proposal.outputs

    def _state_for(self, column: Array, sizes: StateSizes) -> Array:
        xp, rows = namespace_of(column), len(column)
        if self.state is None:
            return xp.zeros((rows, sizes.whole), dtype=xp.float32, device=column.device)
        if len(self.state) != rows:
            raise ValueError(
                f"The student remembers {len(self.state)} episodes, and this batch has {rows}. Call reset() first."
            )
        return self.state


def __getattr__(name: str) -> Any:
    """Find the torch module where pickles of `to_torch()` from earlier releases look for it."""
    if name not in ("StudentPolicy", "_drop_version_1_buffers"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("adapmen_ray.students.torch_student"), name)
