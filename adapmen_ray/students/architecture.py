"""Describe what a student is made from, and hold a trained one as plain data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.layout import Layout, select_keys
from adapmen_ray.spaces.nesting import in_order_of
from adapmen_ray.spaces.observations import ANY_NUMBERS, FLOATS
from adapmen_ray.students.familiar import Familiar, with_familiar
from adapmen_ray.students.graph import Graph, Weights

# The `student` settings that a stored student keeps.
NETWORK_KEYS = (
    *("hidden", "keys", "flatten", "memory", "memory_size", "last_action"),
    *("centre_images", "whiten_channels", "batch_norm", "scale_actions", "centre_actions", "phase_inputs", "smooth"),
)
ACTION_SCALE = "action_scale"  # Under `scale_actions`, the weight that takes each action into a range of about ±1.
ACTION_UNIT = "action_unit"  # Under `centre_actions`, the weight that holds the unit of each action.
PHASE_INPUTS = 32  # Under `phase_inputs`, the number of close-ups that the network has room for.


@dataclass(frozen=True)
class Architecture:
    """An Architecture holds the environment's spaces and the `student` settings, from which the network follows."""

    env_observation_space: spaces.Space[Any]
    action_space: spaces.Space[Any]
    hidden: tuple[int, ...]
    keys: tuple[str, ...] | None = None
    module: str | None = None
    flatten: bool = False
    memory: Literal["gru"] | int | None = None
    memory_size: int = 128
    last_action: bool = False
    centre_images: bool = False
    scale_actions: bool = False
    whiten_channels: bool = False
    batch_norm: bool = False
    phase_inputs: bool = False
    integer_images: bool = True  # Whether images of integers other than bytes get convolutions too.
    centre_actions: bool = False
    smooth: bool = False

    @cached_property
    def observation_space(self) -> spaces.Space[Any]:
        """Return the part of the observation space that the student sees."""
        return select_keys(self.env_observation_space, self.keys)

    def part_of(self, space: spaces.Space[Any]) -> spaces.Space[Any]:
        """Return the part of another environment's observation space that the student would see, in its own order."""
        return in_order_of(select_keys(space, self.keys), self.observation_space, only=True)

    @cached_property
    def label_layout(self) -> Layout:
        """Return the layout of the labels, which hold all that the expert sees."""
        return Layout(self.env_observation_space, self.flatten)

    @cached_property
    def input_layout(self) -> Layout:
        kinds = "" if self.flatten or self.module else ANY_NUMBERS if self.integer_images else FLOATS
        layout = Layout(self.observation_space, self.flatten, kinds)
        return self.label_layout if self.keys is None and layout.images == self.label_layout.images else layout

    @cached_property
    def head(self) -> ActionHead:
        return head_for(self.action_space)

    def measure_as(self, weights: Weights) -> None:
        """Make the head measure actions in the units of the network that has these weights."""
        if self.centre_actions:
            self.head.set_units(weights[ACTION_UNIT])
        elif self.scale_actions:
            self.head.set_units(1 / weights[ACTION_SCALE])

    def inputs_of(self, rows: dict[str, np.ndarray], prefix: str = "") -> dict[str, np.ndarray]:
        """Return the student's inputs from rows that have the labels' columns."""
        return self.input_layout.convert(rows, self.label_layout, prefix)


@dataclass(frozen=True)
class StudentModel:
    """A StudentModel holds a network's graph and weights, so it needs neither torch nor the user's code."""

    architecture: Architecture
    graph: Graph
    weights: Weights
    familiar: Familiar | None = None

    @property
    def arrays(self) -> Weights:
        """Return all the arrays that are stored."""
        return with_familiar(self.weights, self.familiar)

    def require_familiar(self) -> Familiar:
        if self.familiar is None:
            raise AdapMenError(
                "This student has no unfamiliarity score, since an earlier release saved it or it had fewer than ten "
                "labels. To give it one, extend its run with `adapmen resume RUN steps=...`."
            )
        return self.familiar
