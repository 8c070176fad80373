"""Convert between rows of arrays and Parquet tables."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from adapmen_ray.core.messages import Rows
from adapmen_ray.runs.files import write_atomically


def write_table(path: Path, table: pa.Table) -> None:
    sink = pa.BufferOutputStream()
    pq.write_table(
        table, sink, compression="zstd", use_dictionary=False, write_statistics=False, write_page_checksum=True
    )
    write_atomically(path, memoryview(sink.getvalue()))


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
