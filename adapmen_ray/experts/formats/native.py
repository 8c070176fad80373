"""Our own expert file: a Model in safetensors. A student's file serves as an expert too."""

from pathlib import Path
from typing import Any

import numpy as np

from adapmen_ray.core import spaces
from adapmen_ray.core.student import Architecture, Weights, convolution_stages
from adapmen_ray.experts.formats.limits import Refusal
from adapmen_ray.experts.layers import OPERATIONS, Layer, Layers, chain, dense, layer
from adapmen_ray.experts.model import Critic, Model
from adapmen_ray.runs import student_file
from adapmen_ray.runs.files import format_of, read_arrays, write_arrays

FILE_NAME = "expert.safetensors"
_FORMAT = ("adapmen-expert", 1)


def write(path: Path, model: Model, about: dict[str, Any]) -> None:
    """`about` says how the model was made. It is for people, and is never read back."""
    arrays: dict[str, np.ndarray] = {}

    def stored(layers: Layers) -> list[Any]:
        described = []
        for each in layers:
            names = [str(len(arrays) + index) for index in range(len(each.arrays))]
            arrays.update(zip(names, each.arrays, strict=True))
            described.append([each.kind, *names])
        return described

    assert model.observation_space is not None and model.action_space is not None
    header: dict[str, Any] = {
        "observation_space": spaces.describe(model.observation_space),
        "action_space": spaces.describe(model.action_space),
        "policy": None if model.policy is None else stored(model.policy),
        "critics": [{part: stored(layers) for part, layers in vars(critic).items()} for critic in model.critics],
        "greedy": model.greedy,
        "library": model.library,
        "game": model.game,
    }
    write_arrays(path, arrays, *_FORMAT, **header, about=about)


def read(path: Path) -> Model:
    if format_of(path) == student_file.FORMAT[0]:
        return _from_student(str(path), *student_file.read_student(path))
    arrays, header = read_arrays(path, *_FORMAT)

    def restored(described: list[Any]) -> Layers:
        if unknown := [kind for kind, *_ in described if kind not in OPERATIONS]:
            raise Refusal(f"it has a layer of the kind '{unknown[0]}', which this release lacks. Upgrade adapmen-ray.")
        return tuple(layer(kind, *(arrays[name] for name in names)) for kind, *names in described)

    return Model(
        str(path),
        spaces.rebuild(header["observation_space"]),
        spaces.rebuild(header["action_space"]),
        None if header["policy"] is None else restored(header["policy"]),
        tuple(Critic(**{part: restored(layers) for part, layers in critic.items()}) for critic in header["critics"]),
        header["greedy"],
        header.get("library"),
        header.get("game"),
    )


def _from_student(name: str, architecture: Architecture, weights: Weights) -> Model:
    actions = spaces.actions_of(architecture.action_space)
    features = feature_layers(spaces.Observations(architecture.observation_space), weights)
    policy = features + dense_layers(weights)
    if isinstance(actions, spaces.ContinuousActions):
        policy += (layer("tanh_where", actions.bounded), layer("rescale", actions.half_range, actions.centre))
    return Model(name, architecture.observation_space, architecture.action_space, policy)


def feature_layers(observations: spaces.Observations, weights: Weights) -> Layers:
    """What a StudentNetwork does before its dense layers."""
    if not observations.is_image:
        return layer("flatten"), layer("standardize", weights["mean"], weights["scale"])
    layers: list[Layer] = [layer("channels_first")] if observations.channels_last else []
    layers.append(layer("standardize", 0, 255))
    for stage in convolution_stages(observations, weights):
        layers += [layer("convolution", *stage), layer("relu")]
    return *layers, layer("flatten")


def dense_layers(weights: Weights) -> Layers:
    count = sum(name.startswith("layers.") for name in weights) // 2
    return chain([dense(weights[f"layers.{n}.weight"], weights[f"layers.{n}.bias"]) for n in range(count)], "relu")
