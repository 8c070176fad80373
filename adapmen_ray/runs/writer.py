"""Writes a run folder as training goes."""

import contextlib
import math
import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from adapmen_ray.core import gaps
from adapmen_ray.core.messages import Rows
from adapmen_ray.core.student import Architecture, Weights
from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs.files import write_arrays, write_atomically, write_json
from adapmen_ray.runs.folder import CHECKPOINT_FORMAT, FORMAT, RunFolder
from adapmen_ray.runs.labels import write_table
from adapmen_ray.runs.student_file import write_student
from adapmen_ray.settings import yaml_text
from adapmen_ray.settings.schema import Settings


def check_vacant(path: Path) -> None:
    folder = RunFolder(path.expanduser())
    if folder.marker.exists():
        raise AdapMenError(f"{path} already holds a run. Choose another --out, or move that run away.")
    if clash := next((entry for entry in folder.entries() if entry.exists()), None):
        raise AdapMenError(f"{path} already holds {clash.name}, which a run would overwrite. Choose another --out.")


class RunWriter:
    def __init__(self, path: Path) -> None:
        """Claims the folder. It never takes one in which it would overwrite anything."""
        self.folder = folder = RunFolder(path.expanduser().absolute())
        check_vacant(path)
        self._made_folder = not folder.path.exists()
        try:
            folder.path.mkdir(parents=True, exist_ok=True)
            folder.labels.mkdir()  # Of two runs that race for the folder, only one can make this.
        except OSError as error:
            check_vacant(path)
            raise AdapMenError(f"Cannot make the folder {path}: {error.strerror}. Choose another --out.") from None
        write_json(folder.marker, dict(zip(("format", "version"), FORMAT, strict=True)))
        self._rounds: list[dict[str, Any]] = []
        self._points: list[dict[str, Any]] = []
        self._gap_counts: dict[str, np.ndarray] = {}
        self._events: Any = None

    def begin(self, settings: Settings) -> Path:
        """Returns the folder for the labels."""
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        values = settings.model_dump(mode="json", fallback=repr)
        write_atomically(self.folder.config, yaml_text.dump(values).encode())
        self._events = EventFileWriter(str(self.folder.tensorboard), max_queue_size=1000, flush_secs=5)
        return self.folder.labels

    def add_round(self, figures: dict[str, Any], gap_counts: np.ndarray) -> None:
        self._rounds.append(figures)
        self._gap_counts.setdefault("first", gap_counts)
        self._gap_counts["last"] = gap_counts
        self._log("train", figures)

    def save_curves(self, points: list[dict[str, Any]]) -> None:
        for point in points[len(self._points) :]:
            self._log("validation", point)
        self._points = list(points)
        self._write_curves()

    def save_student(self, architecture: Architecture, weights: Weights) -> None:
        write_student(self.folder.path, architecture, weights)

    def save_checkpoint(self, state: Rows) -> None:
        write_arrays(self.folder.checkpoint, state, *CHECKPOINT_FORMAT)

    def save_summary(self, summary: dict[str, Any]) -> None:
        write_json(self.folder.summary, summary)

    def save_report(self, clip: bytes | None) -> None:
        from adapmen_ray.runs.report import write_report

        if clip:
            write_atomically(self.folder.clip, clip)
        self._events.flush()
        write_report([self.folder], self.folder.report)

    def close(self) -> None:
        if self._events:
            self._events.close()
            self._events = None
        if self._rounds:
            self._write_curves()
        elif self.folder.labels.is_dir() and not any(self.folder.labels.iterdir()):
            self._withdraw()

    def _withdraw(self) -> None:
        """A run that stored nothing leaves nothing, so the corrected command can use the same folder."""
        for entry in self.folder.entries():
            if entry.is_dir():
                shutil.rmtree(entry)
            else:
                entry.unlink(missing_ok=True)
        if self._made_folder:
            with contextlib.suppress(OSError):
                self.folder.path.rmdir()

    def _write_curves(self) -> None:
        for path, rows in ((self.folder.metrics, self._rounds), (self.folder.validation, self._points)):
            if rows:
                write_table(path, pa.Table.from_pylist(rows))
        if self._gap_counts:
            bins = {"above": np.append(-np.inf, gaps.EDGES), "up_to": np.append(gaps.EDGES, np.inf)}
            write_table(self.folder.gaps, pa.table(bins | self._gap_counts))

    def _log(self, group: str, figures: dict[str, Any]) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        event = Event(wall_time=time.time(), step=figures["env_steps"])
        for name, value in figures.items():
            if value is not None and math.isfinite(value):
                event.summary.value.add(tag=f"{group}/{name}", simple_value=value)
        self._events.add_event(event)
