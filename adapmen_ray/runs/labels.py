"""Labelled transitions as Parquet files."""

import math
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
    return pa.table({name: _to_column(values) for name, values in rows.items()})


def _to_column(values: np.ndarray) -> pa.Array:
    if values.ndim == 1:
        return pa.array(values)
    return pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), math.prod(values.shape[1:]))
