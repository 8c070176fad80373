"""Write files that appear whole or not at all, and handle files of arrays that carry their format."""

import contextlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from adapmen_ray.errors import AdapMenError


class NewerFormatError(AdapMenError):
    """A newer release wrote the file. It is not damaged, so nothing may take its place."""


def write_atomically(path: Path, data: bytes | memoryview) -> None:
    # Dataset readers skip names that begin with a dot.
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise AdapMenError(f"Cannot write {path}: {error.strerror}. Check the folder and the free space.") from None
    finally:
        if draft.exists():
            draft.unlink()


def write_json(path: Path, value: Any) -> None:
    write_atomically(path, (json.dumps(value, indent=2, allow_nan=False) + "\n").encode())


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise AdapMenError(f"Cannot read {path}: {error}. Copy it again.") from None


def header_of(kind: str, version: int) -> dict[str, Any]:
    return {"format": kind, "version": version}


def check_format(path: Path, header: Any, kind: str, newest: int) -> None:
    if not isinstance(header, dict) or header.get("format") != kind or not isinstance(header.get("version"), int):
        raise AdapMenError(f"{path} is not in the format '{kind}'. Check that it is the right file.")
    if header["version"] > newest:
        raise NewerFormatError(
            f"{path} has format version {header['version']}, and this release reads up to {newest}. "
            "Upgrade adapmen-ray."
        )


def write_arrays(path: Path, arrays: dict[str, np.ndarray], kind: str, version: int, **header: Any) -> None:
    metadata = {"adapmen": json.dumps(header_of(kind, version) | header)}
    contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    write_atomically(path, safetensors.numpy.save(contiguous, metadata))


@contextlib.contextmanager
def _open_arrays(path: Path) -> Iterator[tuple[Any, Any]]:
    try:
        with safetensors.safe_open(path, "np") as file:
            yield file, json.loads((file.metadata() or {}).get("adapmen", "{}"))
    except (OSError, safetensors.SafetensorError, json.JSONDecodeError, TypeError) as error:
        raise AdapMenError(f"Cannot read {path}: {error}. It may be cut short. Copy it again.") from None


def format_of(path: Path) -> str | None:
    with _open_arrays(path) as (_, header):
        return dict(header).get("format")


def read_arrays(path: Path, kind: str, newest: int) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    with _open_arrays(path) as (file, header):
        check_format(path, header, kind, newest)
        return {name: file.get_tensor(name) for name in file.keys()}, header  # noqa: SIM118


def file_name_for(name: str) -> str:
    return re.sub(r"[^\w.-]+", "-", name).lower()[:200]
