"""Write files that appear whole or not at all, and read files that carry their format."""

import contextlib
import json
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from adapmen_ray.errors import AdapMenError, remedy_for

REPAIR = "Copy it again, or let `adapmen resume` repair its run folder."


class NewerFormatError(AdapMenError):
    """A newer release wrote the file. It is not damaged, so nothing may take its place."""


class DamagedFileError(AdapMenError):
    """A file is missing, or is not what was written. One that may not be read is not damaged."""

    path: Path  # Where the error comes from `reading` or `check_format`.


@contextlib.contextmanager
def reading(path: Path, remedy: str = REPAIR) -> Iterator[None]:
    """Take any error in the block for damage to this file. The libraries that read files share no base for theirs."""
    try:
        yield
    except (DamagedFileError, NewerFormatError, MemoryError):
        raise
    except Exception as error:
        if os.path.exists(path) and not os.access(path, os.R_OK):
            raise AdapMenError(f"Cannot read {path}: Permission denied. Change its permissions.") from None
        raise _damage(path, f"Cannot read {path}: {error!s:.300}. It is damaged or missing. {remedy}") from None


def _damage(path: Path, message: str) -> DamagedFileError:
    error = DamagedFileError(message)
    error.path = path
    return error


def write_atomically(path: Path, data: bytes | memoryview) -> None:
    # Dataset readers skip names that begin with a dot.
    draft = path.with_name(f".{path.name[:50]}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise AdapMenError(f"Cannot write {path}: {error.strerror}. {remedy_for(error)}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_writable(*folders: Path) -> None:
    """Find out before any work is paid for that it could not be stored."""
    for folder in folders:
        if folder.exists() and not os.access(folder, os.W_OK | os.X_OK):
            raise AdapMenError(f"{folder} is read-only. Make it writable, or copy the run to a place that is.")


def write_json(path: Path, value: Any) -> None:
    write_atomically(path, (json.dumps(value, indent=2, allow_nan=False) + "\n").encode())


def read_json(path: Path) -> Any:
    with reading(path, "Copy it again."):
        return json.loads(path.read_bytes())


def write_record(path: Path, file_format: tuple[str, int], **values: Any) -> None:
    write_json(path, header_of(*file_format) | values)


@contextlib.contextmanager
def open_record(path: Path, file_format: tuple[str, int]) -> Iterator[dict[str, Any]]:
    """Give what `write_record` wrote. A value that the block finds missing or of another type counts as damage."""
    with reading(path):
        check_format(path, record := read_json(path), *file_format)
        yield record


def header_of(kind: str, version: int) -> dict[str, Any]:
    return {"format": kind, "version": version}


def check_format(path: Path, header: Any, kind: str, newest: int) -> None:
    if not isinstance(header, dict) or header.get("format") != kind or not isinstance(header.get("version"), int):
        raise _damage(path, f"{path} is not in the format '{kind}'. Check that it is the right file.")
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
    with reading(path, "It may be cut short. Copy it again."), safetensors.safe_open(path, "np") as file:
        yield file, json.loads((file.metadata() or {}).get("adapmen", "{}"))


def header_in(path: Path) -> dict[str, Any]:
    with _open_arrays(path) as (_, header):
        return dict(header)


def format_of(path: Path) -> str | None:
    return header_in(path).get("format")


def read_arrays(path: Path, kind: str, newest: int, prefix: str = "") -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    with _open_arrays(path) as (file, header):
        check_format(path, header, kind, newest)
        return {name: file.get_tensor(name) for name in file.keys() if name.startswith(prefix)}, header  # noqa: SIM118


def checksum_of(arrays: dict[str, np.ndarray]) -> int:
    checksum = 0
    for name in sorted(arrays):
        checksum = zlib.crc32(arrays[name].tobytes(), zlib.crc32(name.encode(), checksum))
    return checksum


def file_name_for(name: str) -> str:
    return re.sub(r"[^\w.-]+", "-", name).lower()[:200]
