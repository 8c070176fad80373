"""Find out what kind of recording `data=` names, and read it."""

import csv
import logging
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from adapmen_ray.datasets import minari_data
from adapmen_ray.datasets.logs import binary_files
from adapmen_ray.datasets.logs.csv_file import read_csv
from adapmen_ray.datasets.logs.log import Log
from adapmen_ray.datasets.logs.table import Table, listing_of
from adapmen_ray.datasets.transitions import Transitions, read_transitions
from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs.folder import RunFolder

logger = logging.getLogger(__name__)

Recording = Transitions | Log  # Either gives its steps for an environment with `in_spaces`.

_PARQUET = b"PAR1"
_READERS: dict[bytes, Callable[[Path], list[Table]]] = {
    b"PK\x03\x04": binary_files.read_npz,
    b"\x89HDF": binary_files.read_hdf5,
    _PARQUET: binary_files.read_parquet,
}
_SUFFIXES = (".npz", ".csv", ".tsv", ".parquet", ".h5", ".hdf5")
_NOT_LOGS = {b"\x80": "a pickle, which is never loaded", b"\x93NUMPY": "a single array", b"\x1f\x8b": "compressed"}
_DAMAGE = (OSError, EOFError, MemoryError, ValueError, csv.Error, zipfile.BadZipFile, zlib.error, pa.ArrowException)


def is_a_run(name: str) -> bool:
    """Say whether the name is that of a run folder, or of its labels."""
    path = Path(name).expanduser().resolve()
    return path.is_dir() and (RunFolder(path).marker.exists() or RunFolder(path.parent).labels == path)


def read_episodes(name: str, columns: Mapping[str, Sequence[str]] | None = None) -> Recording:
    """Read a Minari dataset, a recording of ours, a log, or a folder of logs. `columns` is `data_columns`."""
    path, folder = Path(name).expanduser(), minari_data.find_dataset(name)
    if not (folder or path.exists()):
        raise AdapMenError(f"Cannot read {path}: there is no such file. Check data=.")
    if folder or _is_ours(path):
        if columns:
            raise AdapMenError(f"{name} names its own columns. Drop data_columns.")
        return minari_data.read_dataset(folder) if folder else read_transitions(path)
    tables, size = [], 0
    for file in _files_in(path):
        tables += (new := _tables_in(file))
        size += sum(table.size for table in new)
        binary_files.check_size(path, size)
    return Log(str(path), tables, columns or {})


def _is_ours(path: Path) -> bool:
    try:
        return b"adapmen" in (pq.read_schema(path).metadata or {})
    except _DAMAGE:
        return False


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    entries = [each for each in path.iterdir() if not each.name.startswith(".")]
    files = [each for each in entries if each.suffix.lower() in _SUFFIXES]
    if not files or is_a_run(str(path)):
        raise AdapMenError(
            f"{path} is not a run folder with labels to learn from, a Minari dataset or a folder of logs. "
            f"Give a file, or a folder with files that end in {', '.join(_SUFFIXES)}."
        )
    if others := sorted(each.name for each in set(entries) - set(files)):
        logger.warning("In %s, these are not files of a log, and are left out: %s.", path, listing_of(others))
    return sorted(files, key=lambda each: binary_files.in_natural_order(each.name))


def _tables_in(file: Path) -> list[Table]:
    """Read a file by its first bytes, whatever its name."""
    try:
        with file.open("rb") as stream:
            start = stream.read(8)
        for mark, kind in _NOT_LOGS.items():
            if start.startswith(mark):
                raise AdapMenError(f"{file} is {kind}. Give NPZ, CSV, Parquet or HDF5, with named columns.")
        tables = _READERS.get(start[:4], read_csv)(file)
    except AdapMenError:
        raise
    except _DAMAGE as error:
        raise AdapMenError(f"Cannot read {file}: {error}. Copy it again.") from None
    if not any(table.names for table in tables):
        raise AdapMenError(f"{file} holds no arrays. Give NPZ, CSV, Parquet or HDF5, with named columns.")
    return tables
