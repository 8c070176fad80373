"""Find the separator and the header of a CSV file, from its first lines."""

import csv
import re
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from adapmen_ray.datasets.logs.cells import VALUE
from adapmen_ray.datasets.logs.columns import USUAL_NAMES, plain
from adapmen_ray.errors import AdapMenError

_SEPARATORS = "\t;|, "  # Of those that fit equally well, the first is taken.
_SAMPLED_ROWS, _SAMPLED_CHARACTERS = 500, 2**21
_USUAL_NAME = re.compile(rf"({'|'.join(USUAL_NAMES['observation'] + USUAL_NAMES['action'])})[_\d]*")


class Header(NamedTuple):
    """A Header has the names of the columns, and the shape of the rows below it."""

    separator: str
    names: list[str]
    line: int
    width: int  # The number of cells in most rows. It counts any empty ones at their end.


class _Row(NamedTuple):
    """A _Row is one of the sampled rows that are not empty."""

    line: int
    cells: list[str]  # Without the empty ones at the end.
    width: int
    values: int  # The number of cells that hold a value.


def find_header(path: Path, text: str) -> Header:
    csv.field_size_limit(max(csv.field_size_limit(), _SAMPLED_CHARACTERS))
    lines = text[:_SAMPLED_CHARACTERS].split("\n")
    splits = {each: _split_at_header(_rows(lines, each)) for each in _SEPARATORS}
    separator = max(splits, key=lambda each: _fit(*splits[each][1:]))
    above, header, below = splits[separator]
    if header is None or not below:
        raise AdapMenError(f"{path} has no rows of numbers. Give a header, and then a row for each step.")
    data_above = [row.line for row in above if row.values >= below[0].values and not row.cells[0].startswith("# ")]
    if data_above or header.values == len(header.cells):
        raise AdapMenError(
            f"{path} has no header above the numbers on line {(data_above or [header.line])[0]}. Start it with a line "
            "that names each column, such as obs_0,obs_1,action."
        )
    width = Counter(row.width for row in below).most_common(1)[0][0]
    return Header(separator, header.cells, header.line, max(width, len(header.cells)))


def without_mark(names: list[str]) -> list[str]:
    """Remove the mark of a comment, with which np.savetxt starts a header."""
    return [names[0].removeprefix("#").strip(), *names[1:]]


def _rows(lines: list[str], separator: str) -> list[_Row]:
    reader, rows = csv.reader(lines, delimiter=separator, skipinitialspace=True), []
    for row in islice((row for row in reader if "".join(row).strip()), _SAMPLED_ROWS):
        cells = [cell.strip() for cell in row]
        while not cells[-1]:
            cells.pop()
        width = len(cells if separator == " " else row)
        rows.append(_Row(reader.line_num, cells, width, sum(bool(re.match(VALUE, cell)) for cell in cells)))
    return rows


def _split_at_header(rows: list[_Row]) -> tuple[list[_Row], _Row | None, list[_Row]]:
    """Return the rows above the header, the header, and the rows with values below it."""
    if not (widths := Counter(len(row.cells) for row in rows if row.values and row.width > 1)):
        return [], None, []
    width = widths.most_common(1)[0][0]

    def likeness(row: _Row) -> tuple[int, ...]:
        """Rank a row as a header. A title has few cells, and a row of units repeats itself or comes later."""
        names = {cell for cell in without_mark(row.cells) if cell and not re.match(VALUE, cell)}
        is_usual = any(_USUAL_NAME.fullmatch(plain(name)) for name in names)
        return len(names) > 1 and not row.values, is_usual, min(len(names), width), -abs(len(row.cells) - width)

    index = rows.index(header := max(rows, key=likeness))
    cells = header.cells[1:] if header.cells[0] == "#" and len(header.cells) > width else without_mark(header.cells)
    return rows[:index], header._replace(cells=cells), [row for row in rows[index + 1 :] if row.values]


def _fit(header: _Row | None, below: list[_Row]) -> tuple[int, int]:
    """Count the rows that fit under the header, and then all that have values."""
    if header is None or len(header.cells) < 2:
        return 0, 0
    return sum(len(row.cells) <= len(header.cells) <= row.width for row in below), len(below)
