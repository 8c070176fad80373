"""Read a CSV file as programs, spreadsheets and people save it. Its cells stay text until a column is needed."""

import csv
import json
import logging
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from adapmen_ray.datasets.logs.binary_files import check_size
from adapmen_ray.datasets.logs.cells import VALUE, VECTOR, BadCellError, matches, read_numbers
from adapmen_ray.datasets.logs.csv_header import Header, find_header, without_mark
from adapmen_ray.datasets.logs.table import Table, listing_of, repeated_in
from adapmen_ray.errors import AdapMenError

logger = logging.getLogger(__name__)

_BLOCK_BYTES = 2**28  # A row must fit in one.
_TOTAL = r"(?i)^(grand |sub)?totals?:?$"
_SUMMARY = r"(?i)^(grand |sub)?(totals?|sum|mean|average):?$"


def read_csv(path: Path) -> list[Table]:
    check_size(path, path.stat().st_size)
    data = path.read_bytes()
    text = data.decode(json.detect_encoding(data), errors="replace")  # Another code page harms only Text values.
    text = re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise AdapMenError(f"{path} is not NPZ, HDF5, Parquet or text. Save it as one of those, with text in UTF-8.")
    header = find_header(path, text)
    cells, lines, notes = _parse(path, text, header)
    is_step = _has_values(cells)
    wordy = np.flatnonzero(~is_step)
    for row, line, texts in zip(wordy, lines[wordy], cells.take(wordy).to_pylist(), strict=True):
        words = list(texts.values())
        if not any(words) or without_mark(words)[: len(header.names)] == header.names:
            continue
        # Words in several cells are units if they come first. Later they are a damaged step, which a check names.
        if _is_note(words) and (sum(map(bool, words)) == 1 or words[0].startswith("# ") or not is_step[:row].any()):
            notes.append(line)
        else:
            is_step[row] = True
    cells, lines = cells.filter(is_step), lines[is_step]
    count = _count_before_totals(path, cells, lines)
    notes, cells, lines = sorted([*notes, *lines[count:]]), cells[:count], lines[:count]
    _check_steps(path, cells, lines, header)
    if notes:
        logger.warning("In %s, these lines are notes, units or totals, and are left out: %s.", path, listing_of(notes))
    problems = repeated_in(header.names)
    texts = {name: cells[index] for index, name in enumerate(header.names) if name not in problems}
    return [Table(str(path), {}, problems, lines, texts=texts, separator=header.separator)]


def _parse(path: Path, text: str, header: Header) -> tuple[pa.Table, np.ndarray, list[int]]:
    """Return the rows below the header that have its width, the line of each, and the lines of any other notes."""
    body = pa.scalar(text.split("\n", header.line)[-1] + "\n", pa.large_string())
    if header.separator == " " or ' "' in text:  # Arrow does not pass over the spaces that follow a separator.
        body = pc.replace_substring_regex(body, rf'(?m)("[^"]*")|^ +| +$|([{header.separator}]) +', r"\1\2")
    names, misfits = list(map(str, range(header.width))), {}

    def put_aside(row: pyarrow.csv.InvalidRow) -> str:
        misfits[row.number - 1] = row.text
        return "skip"

    cells = pyarrow.csv.read_csv(
        body.as_buffer(),
        # With several threads, Arrow does not know a row's number.
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES),
        pyarrow.csv.ParseOptions(
            delimiter=header.separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=put_aside
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    heights = np.ones(len(cells) + len(misfits), int)
    fitting = np.delete(np.arange(len(heights)), list(misfits))
    if '"' in text:
        heights[fitting] += sum(pc.count_substring(column, "\n").to_numpy() for column in cells.columns)
    lines, notes = header.line + 1 + heights.cumsum() - heights, []
    for row, content in misfits.items():
        if "\n" in content:
            raise _open_quote(path, lines[row])
        words = [word.strip() for word in next(csv.reader([content], delimiter=header.separator))]
        if not _is_note(words):
            raise _wrong_width(path, lines[row], len(words), header)
        notes += [lines[row]] if any(words) else []
    return pa.table([pc.utf8_trim_whitespace(column) for column in cells.columns], names), lines[fitting], notes


def _has_values(cells: pa.Table) -> np.ndarray:
    """Return a flag for each row, which is true if any of its cells is a value."""
    found = np.zeros(len(cells), bool)
    for column in cells.columns:
        found[~found] = matches(column.filter(~found), VALUE)
    return found


def _is_note(words: list[str]) -> bool:
    """Say whether a row is a comment or mere words, and not a step that is cut short or has another separator."""
    line = ",".join(words)
    return line.startswith("# ") or not any(re.match(VALUE, part.strip()) for part in re.split(r"[,;|\t]", line))


def _count_before_totals(path: Path, cells: pa.Table, lines: np.ndarray) -> int:
    """Return the number of rows above any last ones, such as `Total` or `mean`, whose numbers sum up those rows."""
    labels = cells[0]
    count = int(np.flatnonzero(~matches(labels, _SUMMARY)).max(initial=-1)) + 1
    doubtful = np.flatnonzero(matches(labels[:count], _TOTAL)).tolist()
    # Where earlier steps have the same label, it is only a label.
    if (
        count < len(cells)
        and not pc.any(pc.is_in(labels[:count], labels[count:].combine_chunks()), min_count=0).as_py()
    ):
        agrees = [each for column in cells.columns[1:] for each in _sum_up(column, count)]
        if count > 1 and agrees and all(agrees) and not doubtful:
            return count
        if (count > 1 and sum(agrees) > len(agrees) / 3) or matches(labels[count:], _TOTAL).any():
            doubtful.append(count)
    if doubtful:
        raise AdapMenError(
            f"{path}, line {lines[doubtful[0]]} starts with '{labels[doubtful[0]]}', so it may be a step or sum up "
            "others. Remove that line, or if it is a step, change its first cell."
        )
    return len(cells)


def _sum_up(column: pa.ChunkedArray, count: int) -> list[bool]:
    """Say for each number after the first `count` whether it is their sum or their mean, perhaps rounded."""
    try:
        values = read_numbers(column).values
    except BadCellError:
        return []
    total = np.nansum(values[:count], 0)
    claims = [each for each in values[count:] if np.isfinite(each).all() and (np.any(each) or np.any(total))]
    results = [np.round(each, decimals) for each in (total, total / max(count, 1)) for decimals in (1, 2, 3, 9)]
    return [any(np.allclose(claim, result, 0.01) for result in results) for claim in claims]


def _check_steps(path: Path, cells: pa.Table, lines: np.ndarray, header: Header) -> None:
    """Refuse a row that may not be the one step that it seems to be."""
    swallowed_row = rf"\n([^\n]*[{header.separator}]){{{min(len(header.names) - 1, 999)}}}"
    for index, column in enumerate(cells.columns):
        if index >= len(header.names) and len(rows := np.flatnonzero(matches(column, "."))):
            raise _wrong_width(path, lines[rows[0]], header.width, header)
        if len(rows := np.flatnonzero(pc.match_substring(column, "\n"))):
            tall = column.take(rows)
            if len(rows := rows[matches(tall, swallowed_row) & ~matches(tall, rf"^{VECTOR}$")]):
                raise _open_quote(path, lines[rows[0]])
    # Among labels, #1 is one more. Among numbers, it may be a step that was put out of use.
    is_among_numbers = 2 * matches(cells[0], VALUE).sum() > len(cells)
    if len(rows := np.flatnonzero(matches(cells[0], r"^#[-+. \d]" if is_among_numbers else "^# "))):
        raise AdapMenError(
            f"{path}, line {lines[rows[0]]} starts with # and has the cells of a step. Remove that line, or if it is a "
            "step, remove the #."
        )


def _wrong_width(path: Path, line: int, width: int, header: Header) -> AdapMenError:
    return AdapMenError(
        f"{path}, line {line} has {width} cells, and the header on line {header.line} has {len(header.names)}. Give "
        "each row the same cells, with quotes around any that holds the separator. Start a comment with '# '."
    )


def _open_quote(path: Path, line: int) -> AdapMenError:
    return AdapMenError(f"{path}, line {line} opens a quote that takes in the lines after it. Close or remove it.")
