"""The journal holds each costly answer from the moment it is given until its round is in the label log.

An actor appends to one file for each batch. A file is a series of entries, and only the last can be cut off.
"""

import json
import os
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy

from adapmen_ray.core.messages import Rows, SampleBatch, Sums, join_rows, prefixed, section
from adapmen_ray.core.threshold import histogram
from adapmen_ray.errors import AdapMenError, remedy_for
from adapmen_ray.runs.files import check_format, header_of

_FORMAT = ("adapmen-journal", 1)
_SIZES = struct.Struct("<IQI")  # Of the JSON and of the arrays, and then the checksum of both.
_TABLES = ("labels", "derived", "history")
_SUFFIX = ".journal"


class Entry(NamedTuple):
    """An entry has what is new since the one before it."""

    pending: int = 0  # The queries that are in progress now.
    queries: int = 0
    takeovers: int = 0
    policy_version: int = 0
    next_episode: int = 0
    sums: Sums | None = None  # The expert's counts since the file began.
    labels: Rows | None = None
    derived: Rows | None = None
    history: Rows | None = None

    def to_bytes(self) -> bytes:
        values = self._asdict()
        arrays = {key: rows for name in _TABLES for key, rows in prefixed(name, values.pop(name) or {}).items()}
        text = json.dumps(header_of(*_FORMAT) | values | {"columns": list(arrays)}).encode()
        body = safetensors.numpy.save({key: np.ascontiguousarray(rows) for key, rows in arrays.items()})
        return _SIZES.pack(len(text), len(body), zlib.crc32(body, zlib.crc32(text))) + text + body


class Journal:
    """This is the folder of journal files, which exists only while it has any."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _file(self, name: str) -> Path:
        return self._folder / f"{name}{_SUFFIX}"

    def append(self, name: str, entry: bytes, sync: bool = False) -> None:
        """Add an entry. It outlasts the process at once, and with `sync` a power cut too."""
        try:
            self._folder.mkdir(exist_ok=True)
            with self._file(name).open("ab") as file:
                file.write(entry)
                if sync:
                    file.flush()
                    os.fsync(file.fileno())
        except OSError as error:
            raise AdapMenError(f"Cannot write in {self._folder}: {error.strerror}. {remedy_for(error)}") from None

    def names(self, prefix: str = "") -> list[str]:
        return sorted(file.stem for file in self._folder.glob(f"{prefix}*{_SUFFIX}"))

    def read(self, name: str) -> list[Entry]:
        return self._read(name)[0]

    def _read(self, name: str) -> tuple[list[Entry], int]:
        """Return the whole entries of a file, and the bytes that they take."""
        try:
            data = self._file(name).read_bytes()
        except FileNotFoundError:
            return [], 0
        entries, end = [], 0
        while end + _SIZES.size <= len(data):
            (text_size, body_size, checksum), start = _SIZES.unpack_from(data, end), end + _SIZES.size
            content = data[start : start + text_size + body_size]
            if not text_size or len(content) < text_size + body_size or zlib.crc32(content) != checksum:
                break
            check_format(self._file(name), values := json.loads(content[:text_size]), *_FORMAT)
            entries.append(_entry_of(values, safetensors.numpy.load(content[text_size:])))
            end = start + len(content)
        return entries, end

    def damaged_files(self) -> dict[Path, bytes]:
        """Return each file that does not end with a whole entry, with the part of it that is whole."""
        ends = {self._file(name): self._read(name)[1] for name in self.names()}
        return {file: file.read_bytes()[:end] for file, end in ends.items() if not end or end < file.stat().st_size}

    def close_abandoned(self, name: str) -> None:
        """Note that none of the file's queries is in progress any more, or remove it if it has no answer."""
        entries, end = self._read(name)
        if not any(entry.labels for entry in entries):
            return self.remove([name])
        os.truncate(self._file(name), end)
        return self.append(name, Entry().to_bytes())

    def batch(self, name: str) -> SampleBatch | None:
        """Return a file's answers as a batch with no steps, or None if it has none or is in the label log by now."""
        if not (entries := [entry for entry in self.read(name) if entry.labels]):
            return None
        labels, derived, history = (join_rows(getattr(each, table) for each in entries) for table in _TABLES)
        return SampleBatch(
            version=entries[0].policy_version,
            steps=0,
            queries=sum(entry.queries for entry in entries),
            takeovers=sum(entry.takeovers for entry in entries),
            gap_counts=histogram(np.zeros(0)),
            labels=labels,
            episodes=[],
            seconds={},
            sums=entries[-1].sums or {},
            every_step=labels | {"failed": np.zeros(len(labels["step"]), bool)},
            history=history,
            derived=derived,
            journal=name,
        )

    def newest_version(self) -> int:
        return max((entry.policy_version for name in self.names() for entry in self.read(name)), default=0)

    def has_answers(self) -> bool:
        return any(entry.labels and len(entry.labels["step"]) for name in self.names() for entry in self.read(name))

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            self._file(name).unlink(missing_ok=True)

    def mark(self, names: Iterable[str], round_number: int) -> None:
        """Set files aside as part of a round that is about to be written, so that no answer is ever stored twice."""
        for file in map(self._file, names):
            if file.exists():
                file.rename(file.with_suffix(f".round-{round_number}"))

    def clear_marks(self, stored_rounds: int) -> None:
        """Remove the files whose round has been written, and put back those of a round that was not."""
        for file in self._folder.glob("*.round-*"):
            if int(file.suffix.removeprefix(".round-")) <= stored_rounds:
                file.unlink()
            else:
                file.rename(file.with_suffix(_SUFFIX))

    def remove_if_empty(self) -> None:
        if self._folder.is_dir() and not any(self._folder.iterdir()):
            self._folder.rmdir()


def _entry_of(values: dict[str, Any], arrays: Rows) -> Entry:
    ordered = {key: arrays[key] for key in values["columns"]}
    counts = {name: values[name] for name in Entry._fields if name not in _TABLES}
    return Entry(**counts, **{name: section(ordered, name) for name in _TABLES})  # type: ignore[arg-type]
