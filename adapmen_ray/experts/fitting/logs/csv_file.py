"""Read a CSV file as programs, spreadsheets and people save it."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.fitting.logs.binary_files import check_size
from adapmen_ray.experts.fitting.logs.table import Table

_DELIMITERS = ("\t", ";", "|", ",", " ")  # Of those that split the rows evenly, the first is taken.
_SAMPLED_ROWS = 200
_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_WORDS |= dict.fromkeys(("", "-", "na", "n/a", "#n/a", "null", "none"), "nan")
_MARKS = str.maketrans({"−": "-", "'": None, "\u2019": None, "\xa0": None, "\u202f": None})
_NUMBER = re.compile(r"[-+−]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?")
_VECTOR = re.compile(r"(?:array\(|tensor\()?\[|\(.*,(?: |\))")  # A spreadsheet's (0.5) is a negative number.
_SUMMARY = re.compile(r"(?:grand |sub)?(?:totals?|sum|mean|average):?", re.IGNORECASE)
_WRAPPING = re.compile(r"(?:np\.)?[a-z]+\d*\(|dtype=[\w.]+|[\[\](),;]")


def read_csv(path: Path) -> list[Table]:
    check_size(path, path.stat().st_size)
    data = path.read_bytes()
    text = data.decode(json.detect_encoding(data), errors="replace")  # Another code page harms only Text values.
    text = re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise AdapMenError(f"{path} is not NPZ, HDF5, Parquet or text. Save it as one of those, with text in UTF-8.")
    delimiter = _delimiter_of(text)
    names, rows, lines = _header_and_rows(path, _records(text, delimiter))
    cells = [[cell.strip() for cell in column] for column in zip(*rows, strict=True)]
    decimal = _decimal_mark(cells, delimiter)
    columns, problems = {}, {}
    for name, column in zip(names, cells, strict=True):
        try:
            columns[name] = _numbers(column, decimal)
        except _NotANumberError as error:
            columns[name] = np.array(column, object)
            problems[name] = f"has {column[error.row]!r:.60} on line {lines[error.row]}, {error.reason}"
    for name in [name for name, count in Counter(names).items() if count > 1]:
        del columns[name]
        problems[name] = "is in the header more than once. Give each column a name of its own"
    return [Table(str(path), columns, problems, np.array(lines))]


def _records(text: str, delimiter: str, most: int | None = None) -> list[tuple[int, list[str]]]:
    """Return the line number and the cells of each row that is not empty."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return list(islice(((reader.line_num, row) for row in reader if "".join(row).strip()), most))


def _delimiter_of(text: str) -> str:
    def evenness(delimiter: str) -> float:
        widths = [len(row) for _, row in _records(text, delimiter, _SAMPLED_ROWS)]
        return max((count for width, count in Counter(widths).items() if width > 1), default=0) / max(len(widths), 1)

    return next((each for each in _DELIMITERS if evenness(each) > 0.5), max(_DELIMITERS, key=evenness))


def _header_and_rows(path: Path, records: list[tuple[int, list[str]]]) -> tuple[list[str], list[list[str]], list[int]]:
    """Find the header among any titles, and the rows of data among any comments and footnotes."""
    is_data = [not row[0].startswith("#") and _has_numbers(row) for _, row in records]
    if not any(is_data):
        raise AdapMenError(f"{path} has no rows of numbers. Give a header, and then a row for each step.")
    first, last = is_data.index(True), len(records) - is_data[::-1].index(True)
    if not first:
        raise AdapMenError(
            f"{path} has no header. Add a first line that names each column, such as obs_0,obs_1,action."
        )
    # A title has fewer cells than the header, and a row of units repeats itself or comes after it.
    header = max((row for _, row in records[:first]), key=lambda row: len(set(filter(str.strip, row))))
    names = [name.strip() for name in header]
    names = names[1:] if names[0] == "#" else [names[0].lstrip("# "), *names[1:]]  # np.savetxt writes this mark.
    rows, lines = [], []
    for line, row in records[first:last]:
        if row == header or row[0].startswith("#") or _SUMMARY.fullmatch(row[0].strip()):
            continue
        if "".join(row[len(names) :]).strip():
            raise AdapMenError(
                f"{path}, line {line} has {len(row)} cells, and the header has {len(names)}. Correct that line, and "
                "put quotes around any cell with a comma."
            )
        rows.append(row[: len(names)] + [""] * (len(names) - len(row)))
        lines.append(line)
    return names, rows, lines


def _has_numbers(row: list[str]) -> bool:
    return (
        sum(1 for cell in row if _NUMBER.fullmatch(cell.strip()) or (_VECTOR.match(cell) and re.search(r"\d", cell)))
        > 1
    )


def _decimal_mark(cells: list[list[str]], delimiter: str) -> str | None:
    """Return the file's decimal mark, or None if its only commas in numbers might also separate thousands."""
    numbers = [cell for column in cells for cell in column[:10_000] if "," in cell or delimiter != ","]
    numbers = [cell for cell in (each.translate(_MARKS) for each in numbers) if _NUMBER.fullmatch(cell)]
    with_commas = [cell for cell in numbers if "," in cell]
    if not with_commas:
        return "."
    if any(not re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", cell) for cell in with_commas):
        return ","
    return "." if delimiter == "," or any("." in cell for cell in numbers) else None


class _NotANumberError(Exception):
    def __init__(self, row: int, reason: str) -> None:
        self.row, self.reason = row, reason


def _numbers(cells: Sequence[str], decimal: str | None) -> np.ndarray:
    if decimal == ".":
        try:
            return np.array(cells, np.float64)
        except ValueError:
            pass
    values: list[float | list[float]] = []
    for row, cell in enumerate(cells):
        try:
            values.append(_vector(cell) if _VECTOR.match(cell) else _number(cell, decimal))
        except ValueError:
            if decimal is None and _NUMBER.fullmatch(cell):
                raise _NotANumberError(row, "whose comma may mark decimals or thousands. Write 1.5 or 1500") from None
            raise _NotANumberError(row, "which is not a number. Correct it") from None
    if width := next((len(each) for each in values if isinstance(each, list)), 0):
        values = [[each] * width if isinstance(each, float) and each != each else each for each in values]
        if wrong := [row for row, each in enumerate(values) if np.shape(each) != (width,)]:
            raise _NotANumberError(wrong[0], f"where other rows have {width} numbers. Correct it")
    return np.array(values, np.float64)


def _vector(cell: str) -> list[float]:
    """Read a list or an array as Python prints it."""
    return [_number(each, ".") for each in _WRAPPING.sub(" ", cell).split()]


def _number(cell: str, decimal: str | None) -> float:
    cell = _WORDS.get(cell.lower(), cell).translate(_MARKS)
    if decimal is not None:
        thousands = "," if decimal == "." else "."
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{thousands} ]\d{{3}})+([{decimal}]\d*)?", cell):
            cell = cell.replace(thousands, "").replace(" ", "")
        elif thousands in cell:
            raise ValueError(cell)
        cell = cell.replace(decimal, ".")
    return float(cell)
