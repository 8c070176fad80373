"""Write and read Parquet tables, and convert between them and rows of arrays."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from adapmen_ray.core.messages import Rows
from adapmen_ray.runs.files import check_format, reading, write_atomically

_LARGE_COLUMN, _SAMPLE, _LEAST_SHRINKING = 50_000, 8192, 0.85


def write_table(path: Path, table: pa.Table) -> None:
    sink = pa.BufferOutputStream()
    plain = [name for name in table.column_names if _is_noise(table[name])]
    codecs: Any = "zstd"
    if plain:
        codecs = dict.fromkeys(_paths_of_columns(table), "zstd") | {f"{name}.list.element": "none" for name in plain}
    pq.write_table(
        table, sink, compression=codecs, use_dictionary=False, write_statistics=False, write_page_checksum=True
    )
    write_atomically(path, memoryview(sink.getvalue()))


def read_table(path: Path, columns: list[str] | None = None) -> pa.Table:
    with reading(path), pq.ParquetFile(path, page_checksum_verification=True) as opened:
        return opened.read(columns, use_threads=False)


def header_of_table(path: Path, table: pa.Table, file_format: tuple[str, int]) -> dict[str, Any]:
    with reading(path):  # Parquet has no checksum for its metadata.
        check_format(path, header := json.loads(table.schema.metadata[b"adapmen"]), *file_format)
        return header


def columns_of(records: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """Turn records into columns, with None where a record lacks a name."""
    names = dict.fromkeys(name for record in records for name in record)
    return {name: [record.get(name) for record in records] for name in names}


def _is_noise(column: pa.ChunkedArray) -> bool:
    """Say whether a large column of vectors would hardly shrink. Compressing it would be half the work of writing."""
    if not pa.types.is_fixed_size_list(column.type) or column.nbytes < _LARGE_COLUMN:
        return False
    sample = memoryview(column.chunk(0).values.buffers()[1])[:_SAMPLE]
    return len(pa.compress(sample, "zstd")) > _LEAST_SHRINKING * len(sample)


def _paths_of_columns(table: pa.Table) -> list[str]:
    return [f"{field.name}.list.element" if pa.types.is_nested(field.type) else field.name for field in table.schema]


def to_table(rows: Rows) -> pa.Table:
    return pa.Table.from_arrays([_to_column(values) for values in rows.values()], list(rows))


def _to_column(values: np.ndarray) -> pa.Array:
    if values.ndim == 1:
        return _flat_array(values)
    width = math.prod(values.shape[1:])
    if values.dtype == np.uint8:  # As a list, each pixel would take an int32, and twenty times as long to write.
        return pa.Array.from_buffers(pa.binary(width), len(values), [None, pa.py_buffer(values.ravel())])
    return pa.FixedSizeListArray.from_arrays(_flat_array(values), width)


def _flat_array(values: np.ndarray) -> pa.Array:
    """Wrap the array's memory. `pa.array` would import pandas, while every actor waits for the first round."""
    data = np.packbits(values, bitorder="little") if values.dtype == bool else values.ravel()
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), values.size, [None, pa.py_buffer(data)])


def from_column(column: pa.ChunkedArray, shape: Sequence[int]) -> np.ndarray:
    """Return a column as an array, in which each row has this shape."""
    if pa.types.is_fixed_size_binary(column.type):
        return np.frombuffer(bytearray().join(column.to_pylist()), np.uint8).reshape(len(column), *shape)
    values = column.combine_chunks()
    return np.array(values.flatten() if pa.types.is_nested(values.type) else values).reshape(len(column), *shape)
