"""Each label file holds one round with its counts, so the learner can repeat what no checkpoint has."""

import json
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from adapmen_ray.core.messages import Episode, EpisodePosition, Rows, SampleBatch, add_up
from adapmen_ray.core.threshold import histogram
from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs.files import check_format, header_of
from adapmen_ray.runs.labels import from_column, to_table, write_table

_FORMAT = ("adapmen-labels", 2)
_HISTORY_FORMAT = ("adapmen-history", 1)
_DERIVED_FORMAT = ("adapmen-derived-labels", 1)
DERIVED_FOLDER = "derived-labels"  # Beside the folder of labels.
_COUNTS = ("steps", "queries", "takeovers")


def note_on(batches: Sequence[SampleBatch]) -> str:
    """Return all of a round but its labels, as JSON."""
    gap_counts = np.sum([batch.gap_counts for batch in batches], axis=0)
    (bins,), position = gap_counts.nonzero(), batches[-1].position
    return json.dumps(
        {
            **{name: sum(getattr(batch, name) for batch in batches) for name in _COUNTS},
            "oldest_version": min(batch.version for batch in batches),
            "gap_bins": [bins.tolist(), gap_counts[bins].tolist()],
            "sums": add_up(batch.sums for batch in batches),
            "episodes": [_recorded(episode) for batch in batches for episode in batch.episodes],
            "seconds": add_up(batch.seconds for batch in batches),
            "position": position and vars(position),
            "has_history": any(batch.history for batch in batches),
        }
    )


def _recorded(episode: Episode) -> dict[str, Any]:
    return {name: value for name, value in vars(episode).items() if name not in ("action_seconds", "idle_queries")}


def _from_version_1(note: dict[str, Any]) -> dict[str, Any]:
    sums = (
        dict(zip(("slope_loss", "slope_distance"), note["slope_sums"], strict=True)) if any(note["slope_sums"]) else {}
    )
    if note.get("person_seconds"):
        sums["human_minutes"] = note["person_seconds"] / 60
    episodes = [
        vars(Episode(total, length, success, cost, bool(off_road), {} if off_road is None else {"off_road": off_road}))
        for total, length, success, cost, off_road in note["episodes"]
    ]
    return note | {"sums": sums, "episodes": episodes, "position": note["bookmark"]}


class LabelLog:
    """The log is the folder of label files. It only ever grows, by one round at a time."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._unused_episode: int | None = None

    def _file(self, round_number: int) -> Path:
        return self._folder / f"round-{round_number:07d}.parquet"

    def _history_file(self, round_number: int) -> Path:
        """Return the file of a round's steps. Readers of Parquet ignore a folder whose name begins with `_`."""
        return self._folder / "_history" / self._file(round_number).name

    def _derived_file(self, round_number: int) -> Path:
        return self._folder.with_name(DERIVED_FOLDER) / self._file(round_number).name

    def write(
        self, round_number: int, labels: Rows, note: str, history: Rows | None = None, derived: Rows | None = None
    ) -> None:
        file = self._file(round_number)
        if file.exists():
            raise AdapMenError(f"Something else has written {file}. Stop it, and resume this run.")
        # These go first, since the label file is what makes a round stand.
        if derived:
            self._derived_file(round_number).parent.mkdir(exist_ok=True)
            _write_rows(self._derived_file(round_number), derived, _DERIVED_FORMAT)
        else:
            self._derived_file(round_number).unlink(missing_ok=True)
        if history:
            self._history_file(round_number).parent.mkdir(exist_ok=True)
            _write_rows(self._history_file(round_number), history, _HISTORY_FORMAT)
        before = self.unused_episode() if self._unused_episode is None else self._unused_episode
        self._unused_episode = max(before, int(labels["episode"].max(initial=-1)) + 1)
        _write_rows(file, labels, _FORMAT, round=note, unused_episode=str(self._unused_episode))

    def take_over(self, other: "LabelLog", rounds: int) -> None:
        """Take another log's first rounds. A label file never changes, so both logs may share it."""
        for number in range(1, rounds + 1):
            for file_of in (LabelLog._history_file, LabelLog._derived_file):
                if file_of(other, number).exists():
                    file_of(self, number).parent.mkdir(exist_ok=True)
                    _link_or_copy(file_of(other, number), file_of(self, number))
            _link_or_copy(other._file(number), self._file(number))

    def rounds(self) -> int:
        names = (re.fullmatch(r"round-(\d+)\.parquet", name) for name in os.listdir(self._folder))
        return max((int(name[1]) for name in names if name), default=0)

    def read_after(self, round_number: int) -> Iterator[SampleBatch]:
        return map(self.read, range(round_number + 1, self.rounds() + 1))

    def read(self, round_number: int) -> SampleBatch:
        table = _read_table(self._file(round_number))
        header, note = self._metadata(round_number, table)
        labels, derived = _rows_in(table, header), self._derived_file(round_number)
        gap_counts, (bins, counts) = histogram(np.zeros(0)), note["gap_bins"]
        gap_counts[bins] = counts
        return SampleBatch(
            version=note["oldest_version"],
            **{name: note[name] for name in _COUNTS},
            gap_counts=gap_counts,
            labels=labels,
            episodes=[Episode(**values) for values in note["episodes"]],
            seconds=note["seconds"],
            sums=note["sums"],
            # Methods with a critic also learn from the student's steps, but only takeovers are kept on disk.
            every_step=labels | {"failed": np.zeros(len(table), bool)},
            history=_read_rows(self._history_file(round_number), _HISTORY_FORMAT) if note.get("has_history") else {},
            derived=_read_rows(derived, _DERIVED_FORMAT) if derived.exists() else {},
        )

    def position_after(self, round_number: int) -> EpisodePosition | None:
        _, note = self._metadata(round_number, _read_table(self._file(round_number), []))
        return note["position"] and EpisodePosition(**note["position"])

    def unused_episode(self) -> int:
        """Return a number above that of every episode with a label. Each file notes it, except in version 1."""
        unused = 0
        for number in range(self.rounds(), 0, -1):
            table = _read_table(self._file(number), ["episode"])
            if noted := (table.schema.metadata or {}).get(b"unused_episode"):
                return max(unused, int(noted))
            unused = max(unused, int(table["episode"].to_numpy().max(initial=-1)) + 1)
        return unused

    def _metadata(self, round_number: int, table: pa.Table) -> tuple[dict[str, Any], dict[str, Any]]:
        header, note = (json.loads((table.schema.metadata or {}).get(key, "{}")) for key in (b"adapmen", b"round"))
        check_format(self._file(round_number), header, *_FORMAT)
        return header, _from_version_1(note) if header["version"] == 1 else note


def _link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _write_rows(file: Path, rows: Rows, file_format: tuple[str, int], **notes: str) -> None:
    header = header_of(*file_format) | {"shapes": {name: values.shape[1:] for name, values in rows.items()}}
    write_table(file, to_table(rows).replace_schema_metadata({"adapmen": json.dumps(header), **notes}))


def _read_rows(file: Path, file_format: tuple[str, int]) -> Rows:
    table = _read_table(file)
    check_format(file, header := json.loads((table.schema.metadata or {}).get(b"adapmen", "{}")), *file_format)
    return _rows_in(table, header)


def _rows_in(table: pa.Table, header: dict[str, Any]) -> Rows:
    return {name: from_column(table[name], shape) for name, shape in header["shapes"].items()}


def _read_table(file: Path, columns: list[str] | None = None) -> pa.Table:
    try:
        with pq.ParquetFile(file, page_checksum_verification=True) as opened:
            return opened.read(columns)
    except (OSError, pa.ArrowException) as error:
        raise AdapMenError(f"Cannot read {file}: {error}. Copy it again.") from None
