"""Read and write our own expert file, which is a Model in safetensors. A student's file serves as an expert too."""

from pathlib import Path
from typing import Any

import numpy as np

from adapmen_ray.experts.formats.limits import Refusal
from adapmen_ray.experts.formats.student import StudentExpert, as_expert
from adapmen_ray.experts.model import Critic, Model
from adapmen_ray.runs import student_file
from adapmen_ray.runs.files import format_of, read_arrays, write_arrays
from adapmen_ray.spaces.description import describe, rebuild
from adapmen_ray.students.layers import OPERATIONS, SHORTCUT, Layers, layer

FILE_NAME = "expert.safetensors"
_FORMAT = ("adapmen-expert", 1)


def write(path: Path, model: Model, about: dict[str, Any]) -> None:
    """Write the model to `path`. `about` tells people how it was made, and is never read back."""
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
        "observation_space": describe(model.observation_space),
        "action_space": describe(model.action_space),
        "policy": None if model.policy is None else stored(model.policy),
        "critics": [{part: stored(layers) for part, layers in vars(critic).items()} for critic in model.critics],
        "greedy": model.greedy,
        "library": model.library,
        "game": model.game,
    }
    write_arrays(path, arrays, *_FORMAT, **header, about=about)


def read(path: Path) -> Model | StudentExpert:
    if format_of(path) == student_file.FORMAT[0]:
        return as_expert(str(path), student_file.read_student(path))
    arrays, header = read_arrays(path, *_FORMAT)

    def restored(described: list[Any]) -> Layers:
        if unknown := [kind for kind, *_ in described if kind not in (*OPERATIONS, SHORTCUT)]:
            raise Refusal(f"it has a layer of the kind '{unknown[0]}', which this release lacks. Upgrade adapmen-ray.")
        return tuple(layer(kind, *(arrays[name] for name in names)) for kind, *names in described)

    return Model(
        str(path),
        rebuild(header["observation_space"]),
        rebuild(header["action_space"]),
        None if header["policy"] is None else restored(header["policy"]),
        tuple(Critic(**{part: restored(layers) for part, layers in critic.items()}) for critic in header["critics"]),
        header["greedy"],
        header.get("library"),
        header.get("game"),
    )
