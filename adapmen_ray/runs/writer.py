"""Write a run folder as training goes."""

import contextlib
import fcntl
import itertools
import math
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from adapmen_ray.core.messages import Episode
from adapmen_ray.core.threshold import EDGES
from adapmen_ray.errors import AdapMenError
from adapmen_ray.recipe import Recipe
from adapmen_ray.runs.episode_table import write_episode_table
from adapmen_ray.runs.files import check_writable, write_atomically, write_json, write_record
from adapmen_ray.runs.folder import FORMAT, RECIPE_FORMAT, RunFolder
from adapmen_ray.runs.journal import Journal
from adapmen_ray.runs.label_log import LabelLog
from adapmen_ray.runs.labels import columns_of, write_table
from adapmen_ray.runs.student_file import write_student
from adapmen_ray.settings import yaml_text
from adapmen_ray.students.architecture import StudentModel


class FolderTakenError(AdapMenError):
    """The folder is in use, and another name would do."""


class NoHistoryError(AdapMenError):
    """A restored run cannot have a whole run folder."""


def numbered_paths(path: Path) -> Iterator[Path]:
    """Yield `path`, `path-2`, `path-3` and so on."""
    return itertools.chain([path], (path.with_name(f"{path.name}-{count}") for count in itertools.count(2)))


def check_vacant(path: Path) -> None:
    folder = RunFolder(path.expanduser())
    if folder.marker.exists():
        raise FolderTakenError(f"{path} already holds a run. Choose another --out, or go on with `adapmen resume`.")
    if clash := next((entry for entry in folder.entries() if entry.exists()), None):
        raise FolderTakenError(f"{path} already holds {clash.name}, which a run would overwrite. Choose another --out.")


class RunWriter:
    """The driver writes all of a run folder but the labels and the checkpoints."""

    def __init__(self, path: Path, resume: bool = False) -> None:
        """Claim the folder. A new run never takes one in which it would overwrite anything."""
        self.folder = RunFolder(path.expanduser().absolute())
        self.rounds: list[dict[str, Any]] = []
        self.points: list[dict[str, Any]] = []
        self._gap_counts: dict[str, np.ndarray] = {}
        self._events: Any = None
        self._unwritten_recipe: Recipe | None = None
        self._is_new, self._made_folder = not resume, not self.folder.path.exists()
        if not resume:
            self._create(path)
        folders = (self.folder.labels, self.folder.derived_labels, self.folder.journal, self.folder.tensorboard)
        check_writable(self.folder.path, *folders)
        self._lock: int | None = _lock(self.folder.path)
        if resume:
            self._read_curves(self.folder)

    def _create(self, path: Path) -> None:
        check_vacant(path)
        try:
            self.folder.path.mkdir(parents=True, exist_ok=True)
            self.folder.labels.mkdir()  # Of two runs that race for the folder, only one can make this.
        except OSError as error:
            check_vacant(path)
            raise AdapMenError(f"Cannot make the folder {path}: {error.strerror}. Choose another --out.") from None
        write_record(self.folder.marker, FORMAT)

    def inherit(self, source: Path | None, rounds: int) -> None:
        """Take over the first rounds of another run, whose checkpoint this one goes on from."""
        if self.rounds:
            raise AdapMenError("A run folder holds one history. Restore the checkpoint before the first round.")
        if not rounds:
            return
        if source is None or not RunFolder(source).metrics.exists():
            where = "was made without a run folder" if source is None else f"has its labels in {source}, which is gone"
            raise NoHistoryError(f"The checkpoint {where}, so it cannot be restored into one. Drop run_folder.")
        earlier = RunFolder.open(source)
        LabelLog(self.folder.labels).take_over(LabelLog(earlier.labels), rounds)
        self._read_curves(earlier)
        self.rounds, self.points = (
            [row for row in rows if row["round"] <= rounds] for rows in (self.rounds, self.points)
        )

    def _read_curves(self, folder: RunFolder) -> None:
        self.rounds, self.points = folder.read_rows(folder.metrics), folder.read_rows(folder.validation)
        counts = folder.read_columns(folder.gaps)
        self._gap_counts = {name: np.array(counts[name]) for name in ("first", "last") if counts}

    def begin(self, recipe: Recipe) -> None:
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        if self._events:
            return
        self._unwritten_recipe = recipe
        if self._is_new:
            self._write_settings()
        for draft in self.folder.labels.glob(".*.tmp"):
            draft.unlink()
        self._events = EventFileWriter(str(self.folder.tensorboard), max_queue_size=1000, flush_secs=5)

    def _write_settings(self) -> None:
        """Write the recipe. A resumed run waits until its new settings have worked, so a mistake changes nothing."""
        if recipe := self._unwritten_recipe:
            self.folder.summary.unlink(missing_ok=True)  # It marks a finished run.
            self.folder.test_episodes.unlink(missing_ok=True)
            write_record(self.folder.recipe, RECIPE_FORMAT, given=sorted(recipe.given), **recipe.gate._asdict())
            values = recipe.settings.model_dump(mode="json", fallback=repr)
            for file in (self.folder.config, self.folder.config_copy):
                write_atomically(file, yaml_text.dump(values).encode())
            self._mark_as_current()
            self._unwritten_recipe = None

    def _mark_as_current(self) -> None:
        """Note that the settings are in today's format. The file keeps its time, by which a tracker knows the run."""
        if self.folder.read_version() != FORMAT[1]:
            made = (marker := self.folder.marker).stat()
            write_record(marker, FORMAT)
            os.utime(marker, ns=(made.st_atime_ns, made.st_mtime_ns))

    def add_round(self, metrics: dict[str, Any], gap_counts: np.ndarray) -> None:
        self._write_settings()
        self.rounds.append(metrics)
        if gap_counts.any():  # A round may have labels and no steps.
            self._gap_counts.setdefault("first", gap_counts)
            self._gap_counts["last"] = gap_counts
        self._log("train", metrics)

    def save_curves(self, points: list[dict[str, Any]]) -> None:
        for point in points[len(self.points) :]:
            self._log("validation", point)
        self.points = list(points)
        self._write_curves()

    def save_student(self, student: StudentModel) -> None:
        write_student(self.folder.path, student)

    def save_first_student(self, student: StudentModel) -> None:
        """Keep a copy of `student.init`, since the labels lead to the run's student only from this one."""
        if not self.folder.first_student.exists():
            write_student(self.folder.path, student, self.folder.first_student.name)

    def save_test_episodes(self, played: dict[str, list[Episode]], first_seed: int) -> None:
        self._write_settings()
        write_episode_table(self.folder.test_episodes, played, first_seed)

    def save_summary(self, summary: dict[str, Any]) -> None:
        self._write_settings()
        write_json(self.folder.summary, summary)
        self._events.flush()

    def save_clip(self, clip: bytes | None) -> None:
        if clip:
            write_atomically(self.folder.clip, clip)

    def save_report(self) -> None:
        from adapmen_ray.runs.report import write_report

        write_report([self.folder], self.folder.report)

    def close(self) -> None:
        if self._lock is None:
            return
        try:
            if self._events:
                with contextlib.suppress(OSError):  # A full disk is reported by the files that matter.
                    self._events.close()
            if self._events and self.rounds:
                self._write_curves()
            elif self._is_new and self.folder.labels.is_dir() and not self._has_answers():
                self._withdraw()
        finally:
            os.close(self._lock)
            self._lock = None

    def _has_answers(self) -> bool:
        return any(self.folder.labels.iterdir()) or Journal(self.folder.journal).has_answers()

    def _withdraw(self) -> None:
        """Remove a run that stored nothing, so that the corrected command can use the same folder."""
        for entry in self.folder.entries():
            if entry.is_dir():
                shutil.rmtree(entry)
            else:
                entry.unlink(missing_ok=True)
        if self._made_folder:
            with contextlib.suppress(OSError):
                self.folder.path.rmdir()

    def _write_curves(self) -> None:
        for path, rows in ((self.folder.metrics, self.rounds), (self.folder.validation, self.points)):
            if rows:
                write_rows(path, rows)
        if self._gap_counts:
            write_gaps(self.folder.gaps, self._gap_counts)

    def _log(self, group: str, metrics: dict[str, Any]) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        event = Event(wall_time=time.time(), step=metrics["env_steps"])
        for name, value in metrics.items():
            if value is not None and math.isfinite(value):
                event.summary.value.add(tag=f"{group}/{name}", simple_value=value)
        self._events.add_event(event)


def write_rows(path: Path, rows: list[dict[str, Any]]) -> None:
    write_table(path, pa.table(columns_of(rows)))


def write_gaps(path: Path, histograms: dict[str, np.ndarray]) -> None:
    write_table(path, pa.table({"above": np.append(-np.inf, EDGES), "up_to": np.append(EDGES, np.inf)} | histograms))


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    descriptor = _lock(folder)
    try:
        yield
    finally:
        os.close(descriptor)


def _lock(folder: Path) -> int:
    """Lock the folder. The system frees the lock however this process ends."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise AdapMenError(f"A run is still writing to {folder}. Stop it, or wait for it to end.") from None
    except OSError:
        pass  # Some network file systems have no locks. The label log still refuses to write a round twice.
    return descriptor
