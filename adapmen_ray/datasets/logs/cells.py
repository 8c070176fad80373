"""Turn the cells of a text file into numbers. Each pattern here means the same to Python and to Arrow."""

from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Cells: TypeAlias = pa.Array | pa.ChunkedArray

_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_WORDS |= dict.fromkeys(("", "-", "na", "n/a", "#n/a", "<na>", "null", "none"), "nan")
_GAP = "[ '\u2019\xa0\u202f]"  # These separate thousands, whatever the decimal mark.
_NUMBER = rf"[-+−]?[.,]?\d(?:[\d.,]|{_GAP}\d{{3}})*(?:e[-+]?\d+)?"
VECTOR = r"(?:array\(|tensor\()?[\[(][\[\s]*(?:[-+−]?\.?\d|nan|true|false|np\.)[^/]*[\])]"
_VECTOR_START = r"^(?:array\(|tensor\()?\[|^\(.*,(?: |\))"  # A spreadsheet's (0.5) is a negative number.
_WRAPPING = r"(?:np\.)?[a-z]+\d*\(|dtype=[\w.]+|[\[\](),;]"
# What a step has in a cell, and a name or a note has not. A missing number and a spreadsheet's error count.
VALUE = rf"(?i)^(?:{_NUMBER}|{VECTOR}|true|false|yes|no|[-+]?(?:nan|inf|infinity)|#?n/?a|<na>|null|none|#\S+[!?])$"
EITHER_WAY = r"^[-+−]?[1-9]\d{0,2}[.,]\d{3}$"  # Such as 1.250 and 1,250.
EITHER_WAY_REASON = "whose point or comma may mark decimals or thousands. Write all numbers as in 1.5 and 1500"


class BadCellError(Exception):
    """The cell in this row cannot be read. The reason completes a sentence about it, and ends with a remedy."""

    def __init__(self, row: int, reason: str) -> None:
        self.row, self.reason = int(row), reason


class Numbers(NamedTuple):
    """Numbers holds a column's values, and the decimal mark with which they were read."""

    values: np.ndarray
    mark: str = "."


def matches(cells: Cells, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def has_decimal_commas(cells: Cells) -> bool:
    return len(cells) > 0 and bool(matches(cells[:1000], r"^[-+−]?[\d.]+,\d+$").mean() > 0.5)


def read_numbers(cells: Cells) -> Numbers:
    """Read a column by what it shows itself, so that no other column can change its numbers."""
    try:
        return Numbers(pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        cells = pc.replace_substring(pc.utf8_lower(cells), "−", "-")
    if matches(cells, _VECTOR_START).any():
        return Numbers(_vectors(cells))
    cells = pc.coalesce(pc.take(list(_WORDS.values()), pc.index_in(cells, pa.array(list(_WORDS)))), cells)
    with_point, with_comma = matches(cells, _spelt_with(".", ",")), matches(cells, _spelt_with(",", "."))
    _refuse(~(with_point | with_comma), "which is not a number. Correct it")
    if not (with_point.all() or with_comma.all()):
        _refuse(min(~with_point, ~with_comma, key=np.sum), "whose decimal mark is not that of other rows. Use one mark")
    has_comma = matches(cells, ",").any()
    mark, thousands = (",", ".") if with_comma.all() and (has_comma or not with_point.all()) else (".", ",")
    # Only a number such as 1,250.5 or 1,250,000 shows that this column separates its thousands.
    is_grouped = matches(cells, f"[{thousands}]")
    if matches(cells.filter(is_grouped), EITHER_WAY).all():
        _refuse(is_grouped, EITHER_WAY_REASON)
    cells = pc.replace_substring(pc.replace_substring_regex(cells, f"[{thousands}]|{_GAP}", ""), mark, ".")
    return Numbers(pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False), mark)


def _spelt_with(mark: str, thousands: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:[{thousands}]|{_GAP})\d{{3}})+"
    return rf"^[-+]?(?:(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|nan|inf|infinity)$"


def _vectors(cells: Cells) -> np.ndarray:
    """Read lists or arrays as Python prints them. An empty cell is a row of NaN."""
    has_decimal_commas = matches(cells, r"\d,\d") & matches(cells, r";|\d\s+[-+]?\d")
    _refuse(has_decimal_commas, "whose commas may mark decimals. Write a vector as in [1.5, 2]")
    is_given = ~pc.is_in(cells, pa.array([*(word for word in _WORDS if _WORDS[word] == "nan"), "nan"])).to_numpy(False)
    _refuse(is_given & ~matches(cells, r"[\])]$"), "which is not a whole vector, as in other rows. Correct it")
    rows, bare = np.flatnonzero(is_given), pc.replace_substring_regex(cells.filter(is_given), _WRAPPING, " ")
    lists = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(bare))
    widths = pc.list_value_length(lists).to_numpy(zero_copy_only=False)
    width = int(np.bincount(widths).argmax())
    if (widths != width).any():
        raise BadCellError(rows[np.argmax(widths != width)], f"where other rows have {width} numbers. Correct it")
    values = np.full((len(cells), width), np.nan)
    try:
        values[rows] = read_numbers(pc.list_flatten(lists)).values.reshape(-1, width)
    except BadCellError as error:
        raise BadCellError(rows[error.row // width], error.reason) from None
    return values


def _refuse(is_wrong: np.ndarray, reason: str) -> None:
    if is_wrong.any():
        raise BadCellError(int(is_wrong.argmax()), reason)
