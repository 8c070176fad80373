"""The student on disk: its weights, normalisation and spaces in one safetensors file."""

import os
from pathlib import Path

import numpy as np

from adapmen_ray.core import spaces
from adapmen_ray.core.student import Architecture, Student, Weights, forward_pass
from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs.files import read_arrays, write_arrays

FILE_NAME = "student.safetensors"
FORMAT = ("adapmen-student", 1)


def write_student(folder: Path, architecture: Architecture, weights: Weights) -> None:
    write_arrays(
        folder / FILE_NAME,
        weights,
        *FORMAT,
        observation_space=spaces.describe(architecture.observation_space),
        action_space=spaces.describe(architecture.action_space),
        hidden=architecture.hidden,
    )


def read_student(path: Path) -> tuple[Architecture, Weights]:
    file = path / FILE_NAME if path.is_dir() else path
    if not file.is_file():
        raise AdapMenError(f"There is no student at {path}. Give a run folder, a checkpoint or a {FILE_NAME}.")
    weights, header = read_arrays(file, *FORMAT)
    try:
        observation_space, action_space = (spaces.rebuild(header[key]) for key in ("observation_space", "action_space"))
        architecture = Architecture(observation_space, action_space, tuple(header["hidden"]))
        inputs = spaces.Observations(observation_space)
        outputs = forward_pass(architecture, weights)(np.zeros((1, *inputs.shape), inputs.dtype))
        if outputs.shape != (1, spaces.actions_of(action_space).size) or not np.isfinite(outputs).all():
            raise ValueError("its weights give no valid action")
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise AdapMenError(f"{file} is damaged ({error!r}). Copy it again.") from None
    return architecture, weights


def load_student(path: str | os.PathLike[str]) -> Student:
    """Load the student of a run folder or an RLlib checkpoint. It runs no code from the file and needs no expert."""
    return Student(*read_student(Path(path).expanduser()))
