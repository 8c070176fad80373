"""The label files. Each holds one round with its counts, so the learner can repeat what no checkpoint has."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from adapmen_ray.core import gaps
from adapmen_ray.core.messages import Bookmark, Chunk, Episode, Rows
from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs.files import check_format, header_of
from adapmen_ray.runs.labels import from_column, to_table, write_table

_FORMAT = ("adapmen-labels", 1)
_COUNTS = ("steps", "queries", "takeovers")


def note_on(chunks: Sequence[Chunk]) -> str:
    """All of a round but its labels."""
    gap_counts = np.sum([chunk.gap_counts for chunk in chunks], axis=0)
    (bins,), bookmark = gap_counts.nonzero(), chunks[-1].bookmark
    return json.dumps(
        {
            **{name: sum(getattr(chunk, name) for chunk in chunks) for name in _COUNTS},
            "oldest_version": min(chunk.version for chunk in chunks),
            "gap_bins": [bins.tolist(), gap_counts[bins].tolist()],
            "slope_sums": np.sum([chunk.slope_sums for chunk in chunks], axis=0).tolist(),
            "episodes": [astuple(episode) for chunk in chunks for episode in chunk.episodes],
            "seconds": {name: sum(chunk.seconds[name] for chunk in chunks) for name in chunks[0].seconds},
            "person_seconds": sum(chunk.person_seconds for chunk in chunks),
            "bookmark": bookmark and vars(bookmark),
        }
    )


class Journal:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _file(self, round_number: int) -> Path:
        return self._folder / f"round-{round_number:07d}.parquet"

    def write(self, round_number: int, labels: Rows, note: str) -> None:
        file = self._file(round_number)
        if file.exists():
            raise AdapMenError(f"Something else has written {file}. Stop it, and resume this run.")
        shapes = {name: values.shape[1:] for name, values in labels.items()}
        header = header_of(*_FORMAT) | {"shapes": shapes}
        write_table(file, to_table(labels).replace_schema_metadata({"adapmen": json.dumps(header), "round": note}))

    def rounds(self) -> int:
        names = (re.fullmatch(r"round-(\d+)\.parquet", file.name) for file in self._folder.iterdir())
        return max((int(name[1]) for name in names if name), default=0)

    def read_after(self, round_number: int) -> Iterator[Chunk]:
        return map(self.read, range(round_number + 1, self.rounds() + 1))

    def read(self, round_number: int) -> Chunk:
        table = self._read_table(round_number)
        header, note = (json.loads((table.schema.metadata or {}).get(key, "{}")) for key in (b"adapmen", b"round"))
        check_format(self._file(round_number), header, *_FORMAT)
        labels = {name: from_column(table[name], shape) for name, shape in header["shapes"].items()}
        gap_counts = gaps.histogram(np.zeros(0))
        gap_counts[note["gap_bins"][0]] = note["gap_bins"][1]
        return Chunk(
            version=note["oldest_version"],
            **{name: note[name] for name in _COUNTS},
            gap_counts=gap_counts,
            labels=labels,
            episodes=[Episode(*values) for values in note["episodes"]],
            seconds=note["seconds"],
            every_step=_takeover_steps(labels),
            slope_sums=tuple(note["slope_sums"]),
            bookmark=note["bookmark"] and Bookmark(**note["bookmark"]),
            person_seconds=note.get("person_seconds", 0),
        )

    def unused_episode(self) -> int:
        """A number above that of every episode with a label."""
        columns = (self._read_table(number + 1, ["episode"])["episode"] for number in range(self.rounds()))
        return max((int(column.to_numpy().max(initial=-1)) + 1 for column in columns), default=0)

    def _read_table(self, round_number: int, columns: list[str] | None = None) -> pa.Table:
        file = self._file(round_number)
        try:
            with pq.ParquetFile(file, page_checksum_verification=True) as opened:
                return opened.read(columns)
        except (OSError, pa.ArrowException) as error:
            raise AdapMenError(f"Cannot read {file}: {error}. Copy it again.") from None


def _takeover_steps(labels: Rows) -> Rows:
    """Methods with a critic also learn from the student's steps, but those are not kept on disk."""
    count = len(labels["action"])
    rows = {name: labels[name] for name in ("observation", "action", "next_observation", "terminated")}
    return rows | {"takeover": np.ones(count, bool), "failed": np.zeros(count, bool)}
