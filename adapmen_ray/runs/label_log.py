"""Each label file holds one round with its counts, so the learner can repeat what no checkpoint has."""

import contextlib
import json
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from adapmen_ray import findings, migrations
from adapmen_ray.core.messages import Episode, Rows, SampleBatch, add_up, select_rows
from adapmen_ray.core.threshold import histogram
from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs.files import DamagedFileError, header_of, open_record, reading, write_record
from adapmen_ray.runs.labels import from_column, header_of_table, read_table, to_table, write_table

_FORMAT = ("adapmen-labels", 4)
_HISTORY_FORMAT = ("adapmen-history", 1)
_DERIVED_FORMAT = ("adapmen-derived-labels", 1)
_LOST_FORMAT = ("adapmen-lost-rounds", 1)
LOST_LABELS = "lost_labels"  # In the sums of a round whose file was lost.
DERIVED_FOLDER = "derived-labels"  # Beside the folder of labels.
_COUNTS = ("steps", "queries", "takeovers")
_LOST_COUNTS = ("env_steps", "expert_queries", "takeovers", "labels")


def note_on(batches: Sequence[SampleBatch]) -> str:
    """Return all of a round but its labels, as JSON."""
    gap_counts = np.sum([batch.gap_counts for batch in batches], axis=0)
    (bins,) = gap_counts.nonzero()
    return json.dumps(
        {
            **{name: sum(getattr(batch, name) for batch in batches) for name in _COUNTS},
            "oldest_version": min(batch.version for batch in batches),
            "gap_bins": [bins.tolist(), gap_counts[bins].tolist()],
            "sums": add_up(batch.sums for batch in batches),
            "episodes": [_recorded(episode) for batch in batches for episode in batch.episodes],
            "seconds": add_up(batch.seconds for batch in batches),
            "has_history": any(batch.history for batch in batches),
        }
    )


def _recorded(episode: Episode) -> dict[str, Any]:
    of_evaluation = ("action_seconds", "idle_queries", "info_sums", "info_values", "trace")
    return {name: value for name, value in vars(episode).items() if name not in of_evaluation}


class LabelLog:
    """The log is the folder of label files. It only ever grows, by one round at a time.

    A round whose file was lost keeps its place and its counts, and has no labels.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.lost_rounds_file = folder / "_lost-rounds.json"
        self._unused_episode: int | None = None

    def file(self, round_number: int) -> Path:
        return self._folder / f"round-{round_number:07d}.parquet"

    def _history_file(self, round_number: int) -> Path:
        """Return the file of a round's steps. Readers of Parquet ignore a folder whose name begins with `_`."""
        return self._folder / "_history" / self.file(round_number).name

    def _derived_file(self, round_number: int) -> Path:
        return self._folder.with_name(DERIVED_FOLDER) / self.file(round_number).name

    def write(
        self, round_number: int, labels: Rows, note: str, history: Rows | None = None, derived: Rows | None = None
    ) -> None:
        file = self.file(round_number)
        if file.exists():
            raise AdapMenError(f"Something else has written {file}. Stop it, and resume this run.")
        # These go first, since the label file is what makes a round stand.
        if derived:
            _write_rows(self._derived_file(round_number), derived, _DERIVED_FORMAT)
        else:
            self._derived_file(round_number).unlink(missing_ok=True)
        if history:
            _write_rows(self._history_file(round_number), history, _HISTORY_FORMAT)
        before = self.unused_episode() if self._unused_episode is None else self._unused_episode
        self._unused_episode = max(before, int(labels["episode"].max(initial=-1)) + 1)
        _write_rows(file, labels, _FORMAT, round=note, unused_episode=str(self._unused_episode))

    def take_over(self, other: "LabelLog", rounds: int) -> None:
        """Take another log's first rounds. A label file never changes, so both logs may share it."""
        lost = {number: counts for number, counts in other.lost_rounds().items() if number <= rounds}
        for number in range(1, rounds + 1):
            for file_of in (LabelLog._history_file, LabelLog._derived_file):
                if file_of(other, number).exists():
                    file_of(self, number).parent.mkdir(exist_ok=True)
                    _link_or_copy(file_of(other, number), file_of(self, number))
            if number not in lost:
                _link_or_copy(other.file(number), self.file(number))
        self.note_lost_rounds(lost)

    def _numbers_of_files(self) -> list[int]:
        names = (re.fullmatch(r"round-(\d+)\.parquet", name) for name in os.listdir(self._folder))
        return [int(name[1]) for name in names if name]

    def rounds(self) -> int:
        return max([0, *self._numbers_of_files(), *self.lost_rounds()])

    def lost_rounds(self) -> dict[int, dict[str, int]]:
        """Return the counts of each round that is noted as lost, unless its file has been put back."""
        if not self.lost_rounds_file.exists():
            return {}
        with open_record(self.lost_rounds_file, _LOST_FORMAT) as record:
            noted = {
                int(key): {name: int(each[name]) for name in _LOST_COUNTS} for key, each in record["rounds"].items()
            }
        return {number: counts for number, counts in noted.items() if not self.file(number).exists()}

    def note_lost_rounds(self, counts: dict[int, dict[str, int]]) -> None:
        if counts:
            write_record(self.lost_rounds_file, _LOST_FORMAT, rounds=self.lost_rounds() | counts)

    def read_after(self, round_number: int) -> Iterator[SampleBatch]:
        """Yield each later round. One whose labels cannot be read is named and left out."""
        for number in range(round_number + 1, self.rounds() + 1):
            try:
                batch, has_history = self._read_file(number)
            except DamagedFileError:
                message = f"{self.file(number)} is damaged or missing, so its labels are left out. Copy it again."
                findings.warn("labels-lost", message, lasting=True)
                continue
            with contextlib.suppress(DamagedFileError):  # The labels are of use without the rest.
                batch = self._with_side_files(batch, number, has_history)
            yield batch

    def read(self, round_number: int, whole: bool = True) -> SampleBatch:
        """Return a round. Unless it is to be `whole`, its history and derived labels are not read."""
        if not self.file(round_number).exists() and (counts := self.lost_rounds().get(round_number)):
            batch, has_history = self._stand_in(round_number, counts), self._history_file(round_number).exists()
        else:
            batch, has_history = self._read_file(round_number)
        return self._with_side_files(batch, round_number, has_history) if whole else batch

    def _with_side_files(self, batch: SampleBatch, round_number: int, has_history: bool) -> SampleBatch:
        history, derived = self._history_file(round_number), self._derived_file(round_number)
        return replace(
            batch,
            history=_read_rows(history, _HISTORY_FORMAT) if has_history else {},
            derived=_read_rows(derived, _DERIVED_FORMAT) if derived.exists() else {},
        )

    def _read_file(self, round_number: int) -> tuple[SampleBatch, bool]:
        """Return what the round's label file holds, and whether the round also has a file of history."""
        with reading(self.file(round_number)):
            table = read_table(self.file(round_number))
            header, note = self._metadata(round_number, table)
            labels = _rows_in(table, header)
            gap_counts, (bins, counts) = histogram(np.zeros(0)), note["gap_bins"]
            gap_counts[bins] = counts
            batch = SampleBatch(
                version=note["oldest_version"],
                **{name: note[name] for name in _COUNTS},
                gap_counts=gap_counts,
                labels=labels,
                episodes=note["episodes"],
                seconds=note["seconds"],
                sums=note["sums"],
                # Methods with a critic also learn from the student's steps, but only takeovers are kept on disk.
                every_step=labels | {"failed": np.zeros(len(table), bool)},
            )
            return batch, note["has_history"]

    def _stand_in(self, round_number: int, counts: dict[str, int]) -> SampleBatch:
        """Return a lost round. Its columns are empty, and it has none if there is no other round to take them from."""
        labels, every_step = {}, {}
        for number in self._numbers_of_files():
            with contextlib.suppress(DamagedFileError):
                other = self._read_file(number)[0]
                labels, every_step = (select_rows(rows, slice(0)) for rows in (other.labels, other.every_step))
                break
        steps, queries, takeovers, lost = (counts[name] for name in _LOST_COUNTS)
        gaps, sums = histogram(np.zeros(0)), {LOST_LABELS: float(lost)}
        return SampleBatch(round_number - 1, steps, queries, takeovers, gaps, labels, [], {}, sums, every_step)

    def do_without(self, side_file: Path) -> None:
        """Put an empty file in place of a lost one of history. A round need have no file of derived labels."""
        if side_file.parent.name != DERIVED_FOLDER:
            _write_rows(side_file, {}, _HISTORY_FORMAT)

    def steps_and_episodes(self) -> tuple[int, list[Episode]]:
        """Return the steps of the rounds so far, and the episodes that ended in those whose file can be read."""
        steps, episodes = sum(counts["env_steps"] for counts in self.lost_rounds().values()), list[Episode]()
        for number in self._numbers_of_files():
            with contextlib.suppress(DamagedFileError), reading(self.file(number)):
                note = self._metadata(number, read_table(self.file(number), []))[1]
                steps, episodes = steps + note["steps"], episodes + note["episodes"]
        return steps, episodes

    def unused_episode(self) -> int:
        """Return a number above that of every episode with a label. The newest file that notes it is enough."""
        unused, lost = 0, self.lost_rounds()
        for number in range(self.rounds(), 0, -1):
            if number in lost:
                continue
            table = read_table(self.file(number), ["episode"])
            if noted := (table.schema.metadata or {}).get(b"unused_episode"):
                return max(unused, int(noted))
            unused = max(unused, int(table["episode"].to_numpy().max(initial=-1)) + 1)
        return unused

    def _metadata(self, round_number: int, table: pa.Table) -> tuple[dict[str, Any], dict[str, Any]]:
        header = header_of_table(self.file(round_number), table, _FORMAT)
        note = migrations.round_note(header["version"], json.loads(table.schema.metadata[b"round"]))
        return header, note | {"episodes": [Episode(**each) for each in note["episodes"]]}


def _link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _write_rows(file: Path, rows: Rows, file_format: tuple[str, int], **notes: str) -> None:
    file.parent.mkdir(exist_ok=True)
    header = header_of(*file_format) | {"shapes": {name: values.shape[1:] for name, values in rows.items()}}
    write_table(file, to_table(rows).replace_schema_metadata({"adapmen": json.dumps(header), **notes}))


def _read_rows(file: Path, file_format: tuple[str, int]) -> Rows:
    with reading(file):
        table = read_table(file)
        return _rows_in(table, header_of_table(file, table, file_format))


def _rows_in(table: pa.Table, header: dict[str, Any]) -> Rows:
    return {name: from_column(table[name], shape) for name, shape in header["shapes"].items()}
