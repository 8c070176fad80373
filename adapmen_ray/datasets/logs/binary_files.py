"""Read NPZ, HDF5 and Parquet files as tables. Nothing in them is unpickled, and no link to another file is followed."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from adapmen_ray.datasets.logs.table import Table, repeated_in
from adapmen_ray.datasets.transitions import MAX_UNPACKED_BYTES
from adapmen_ray.errors import AdapMenError

_EPISODE_GROUP = re.compile(r"(?:(?:demo|traj|trajectory|episode|ep|rollout)[_-]?)?\d+", re.IGNORECASE)


def check_size(path: Path, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise AdapMenError(f"{path} holds more than {MAX_UNPACKED_BYTES >> 30} GiB once unpacked. Give a part of it.")


def in_natural_order(name: str) -> list[Any]:
    """Return a key by which demo_2 sorts before demo_10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))]


def read_npz(path: Path) -> list[Table]:
    columns, problems = {}, {}
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(entry.file_size for entry in archive.infolist()))
    with np.load(path, allow_pickle=False) as file:
        for name in file.files:
            try:
                values = file[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                problems[name] = (
                    "holds pickled Python objects, which are never loaded. Save plain arrays with the episodes end to "
                    f"end, and each key of a dict as '{name}/KEY'"
                )
            else:
                if np.ndim(values):
                    columns[name] = values
    return [Table(str(path), columns, problems)]


def read_hdf5(path: Path) -> list[Table]:
    """Return a table for each group such as data/demo_0 or traj_0, or else one for the whole file."""
    try:
        import h5py
    except ImportError:
        raise AdapMenError("HDF5 files need h5py. Run: pip install 'adapmen-ray[hdf5]'") from None
    groups: dict[str, dict[str, Any]] = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and not (item.external or item.is_virtual):
            keys = name.removeprefix("data/").split("/")
            is_in_episode = len(keys) > 1 and _EPISODE_GROUP.fullmatch(keys[0])
            groups.setdefault(keys.pop(0) if is_in_episode else "", {})["/".join(keys)] = item

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        names = sorted(groups.keys() - {""}, key=in_natural_order) or list(groups)
        if names and names != [""]:
            _check_all_episodes_read(path, file, groups)
        check_size(path, sum(item.nbytes for name in names for item in groups[name].values()))
        return [
            Table(
                f"{path}, {name}" if name else str(path),
                {key: item[()] for key, item in groups[name].items()},
                is_one_episode=bool(name),
            )
            for name in names
        ]


def _check_all_episodes_read(path: Path, file: Any, groups: dict[str, dict[str, Any]]) -> None:
    """Refuse a file with an episode that has an unusual name, or that is only a link."""
    shared = set.intersection(*(set(columns) for name, columns in groups.items() if name))
    others = groups.get("", {}).keys()
    prefixes = {other.removesuffix(key) for other in others for key in shared if f"/{other}".endswith(f"/{key}")}
    missed = [each or "/" for each in prefixes if all(each + key in others for key in shared)]
    for parent in (file, file["data"]) if hasattr(file.get("data"), "keys") else (file,):
        for name in filter(_EPISODE_GROUP.fullmatch, parent.keys() - groups.keys()):
            if parent.get(name, getclass=True, getlink=True).__name__ != "HardLink" or len(parent[name]):
                missed.append(name)
    if missed:
        raise AdapMenError(
            f"In {path}, '{min(missed)}' seems to be an episode, but it is a link or is not named as one. Copy its "
            "arrays to a group with a name such as demo_7, or remove it."
        )


def read_parquet(path: Path) -> list[Table]:
    file = pq.ParquetFile(path)
    check_size(path, sum(file.metadata.row_group(index).total_byte_size for index in range(file.num_row_groups)))
    table, columns = file.read(), {}
    problems = repeated_in(table.column_names)
    for name, column in zip(table.column_names, table.columns, strict=True):
        for inner, values in () if name in problems else _fields_of(name, column.combine_chunks()):
            try:
                columns[inner] = _as_array(values)
            except (ValueError, pa.ArrowException):
                problems[inner] = "has rows that are missing or differ in length. Give one row for each step"
    return [Table(str(path), columns, problems)]


def _fields_of(name: str, values: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    if not pa.types.is_struct(values.type):
        yield name, values
        return
    fields = dict(zip((field.name for field in values.type), values.flatten(), strict=True))
    if fields.keys() == {"bytes", "path"}:  # This is how Hugging Face's datasets hold an image.
        yield name, fields["bytes"]
        return
    for key, part in fields.items():
        yield from _fields_of(f"{name}/{key}", part)


def _as_array(values: pa.Array) -> np.ndarray:
    shape = [len(values)]
    if isinstance(values, pa.FixedShapeTensorArray):
        return values.to_numpy_ndarray()
    values = values.storage if isinstance(values, pa.ExtensionArray) else values
    while pa.types.is_nested(values.type):
        (width,) = pc.unique(pc.list_value_length(values)).to_pylist()
        shape.append(width or 0)
        values = values.flatten()
    if pa.types.is_decimal(values.type) or (pa.types.is_boolean(values.type) and values.null_count):
        values = values.cast(pa.float64())
    return np.asarray(values.to_numpy(zero_copy_only=False)).reshape(shape)
