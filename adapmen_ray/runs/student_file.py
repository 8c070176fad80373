"""A student is stored as one safetensors file, with its weights, its graph and its spaces."""

import json
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs.files import checksum_of, read_arrays, reading, write_arrays
from adapmen_ray.students.architecture import StudentModel
from adapmen_ray.students.graph import Weights
from adapmen_ray.students.header import VERSION, header_of_student, student_from
from adapmen_ray.students.inference import forward_pass
from adapmen_ray.students.memory import example_inputs
from adapmen_ray.students.student import Student

FILE_NAME = "student.safetensors"
FORMAT = ("adapmen-student", VERSION)
KEYS_PROPERTY = "observation_keys"  # In an ONNX export, this lists the keys that its one input joins.


def write_student(folder: Path, model: StudentModel, name: str = FILE_NAME) -> None:
    header = header_of_student(model)
    write_arrays(folder / name, model.arrays, *FORMAT, **header, crc32=_checksum(model.arrays, header))


def _checksum(weights: Weights, header: dict[str, Any]) -> int:
    described = {key: value for key, value in header.items() if key not in ("format", "version", "crc32")}
    return zlib.crc32(json.dumps(described).encode(), checksum_of(weights))


def read_student(path: Path) -> StudentModel:
    file = path / FILE_NAME if path.is_dir() else path
    if not file.is_file():
        raise AdapMenError(f"There is no student at {path}. Give a run folder, a checkpoint or a {FILE_NAME}.")
    weights, header = read_arrays(file, *FORMAT)
    with reading(file):
        if "crc32" in header and header["crc32"] != _checksum(weights, header):
            raise ValueError("it does not match its checksum")
        model = student_from(header["version"], header, weights)
        outputs = forward_pass(model.graph, model.weights)(example_inputs(model.architecture, 1))
        if outputs.shape != (1, model.architecture.head.size) or not np.isfinite(outputs).all():
            raise ValueError("its weights give no valid action")
    return model


def load_student(path: str | os.PathLike[str]) -> Student:
    """Load the student of a run folder or an RLlib checkpoint. It runs no code from the file and needs no expert."""
    return Student(read_student(Path(path).expanduser()))
