"""Read the checkpoints that rsl_rl's runners save. They name neither the activation nor the observation groups."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.formats.limits import Refusal
from adapmen_ray.experts.formats.state_dict import StateDict
from adapmen_ray.experts.layers import ACTIVATIONS, Layers, chain, layer
from adapmen_ray.experts.model import Model
from adapmen_ray.experts.recurrent import Cell, RecurrentModel

logger = logging.getLogger(__name__)

_TEACHERS = ("teacher_state_dict", "actor_state_dict")  # In the order in which its own distillation looks.
_OLD_LAYOUT = "model_state_dict"
_ACTIVATIONS = {name: name for name in ACTIVATIONS} | {"crelu": "elu", "lrelu": "leakyrelu", "swish": "silu"}
_EPSILON = 1e-2  # Its normaliser adds this to the deviation.


def wrote(saved: Any) -> bool:
    if not isinstance(saved, Mapping):
        return False
    return any(key in saved for key in _TEACHERS) or (_OLD_LAYOUT in saved and "infos" in saved)


@dataclass(frozen=True)
class RslRlModel:
    """An RslRlModel holds the actor's layers. The activations are put between them when it is bound."""

    name: str
    input_width: int
    normalizer: Layers
    cells: tuple[Cell, ...]
    linears: Layers
    squashing: Layers
    activation: str = "elu"

    def with_activation(self, name: str | None) -> "RslRlModel":
        if name is None:
            logger.warning("%s does not name its activation, so elu is assumed. Set expert_activation.", self.name)
            return self
        if name.lower() not in _ACTIVATIONS:
            raise AdapMenError(f"expert_activation={name} is not known. Choose from {', '.join(_ACTIVATIONS)}.")
        return replace(self, activation=_ACTIVATIONS[name.lower()])

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        *hidden, last = self.linears
        (weight, bias), actions = last.arrays, spaces.flatdim(action_space)
        if len(bias) == 2 * actions:  # The means, and then the deviations.
            last = layer("dense", weight[:, :actions], bias[:actions])
            if not self.squashing:
                logger.warning("%s is read as a Gaussian policy. If it is a Beta policy, give its ONNX.", self.name)
        after, before = chain([*hidden, last], self.activation) + self.squashing, (layer("flatten"), *self.normalizer)
        if self.cells:
            return RecurrentModel(self.name, None, None, before, self.cells, after).bind(
                observation_space, action_space
            )
        return Model(self.name, None, None, before + after).bind(observation_space, action_space)


def read(path: Path, saved: Mapping[str, Any]) -> RslRlModel:
    key = next((key for key in _TEACHERS if key in saved), None)
    if key is None:
        raise Refusal("it has the layout of an older rsl_rl. Give the policy's ONNX export, or the live module.")
    state, normalizer, squashing = StateDict(saved[key]), Layers(), Layers()
    if "obs_normalizer._mean" in state.arrays:
        mean, deviation = state.take("obs_normalizer._mean", "obs_normalizer._std")
        normalizer = (layer("standardize", mean, deviation + _EPSILON),)
    if "distribution.range_scale" in state.arrays:
        squashing = (
            layer("tanh"),
            layer("rescale", *state.take("distribution.range_scale", "distribution.range_offset")),
        )
    cells, linears = state.cells("rnn.rnn"), tuple(state.linears("mlp"))
    state.check_all_used(r"std_param$|^obs_normalizer\.(_var|count)$")
    width = np.shape(cells[0].weight_ih)[1] if cells else len(linears[0].arrays[0])
    return RslRlModel(str(path), width, normalizer, cells, linears, squashing)
