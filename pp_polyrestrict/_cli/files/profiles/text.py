"""A CSV file as rows of cells, however a spreadsheet or a script has saved it."""

import contextlib
import csv
import io
import json
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...._errors import PolyrestrictWarning
from ...._model.arrays import Reals
from ..guards import FileError
from ..reading import OLD_OFFICE, PICKLE, ZIP, read_bytes

_SEPARATORS = ";\t|,"  # the comma is last, as it may be a decimal mark beside any of the others
_SAMPLE_ROWS = 200  # enough to outnumber any title
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])')
_COMMENT = re.compile(r"^#[# ].*", re.MULTILINE)  # "#1" may be a label, and "#N/A" is a gap
_END_OF_FILE = "\x1a"  # as old Windows tools write it
_MINUS_SIGN = "\u2212"
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # a comma in such a number may set off the thousands


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows of a file from its headings down, all of one width. Empty rows and columns are left out."""

    path: Path
    separator: str
    rows: list[Row]

    def fault(self, row: Row, text: str) -> FileError:
        return FileError(f"{self.path}, line {row.line}: {text}")

    def numbers(self, rows: Sequence[Row], columns: Sequence[int], headings: Sequence[str]) -> Reals:
        """These cells as numbers. `headings` names every column, for a message."""
        has_commas = self._has_decimal_commas(rows, columns)
        values = np.empty((len(rows), len(columns)))
        for k, row in enumerate(rows):
            cells = [row.cells[column] for column in columns]
            if has_commas:
                cells = [cell.replace(",", ".") for cell in cells]
            try:
                values[k] = list(map(float, cells))
            except ValueError:
                values[k] = [as_number(cell) for cell in cells]
        for k, place in np.argwhere(np.isnan(values))[:1]:
            column = columns[place]
            cell = rows[k].cells[column]
            what = repr(cell) if cell else "empty"
            raise self.fault(
                rows[k], f"the cell under {headings[column]!r} is {what}. Give a plain number, with no unit."
            )
        return values

    def _has_decimal_commas(self, rows: Sequence[Row], columns: Sequence[int]) -> bool:
        """A file has one decimal mark, and none for thousands. Where that is in doubt, this raises an error."""

        def cells_with(mark: str) -> Iterator[tuple[Row, str]]:
            for row in rows:
                for column in columns:
                    if mark in row.cells[column] and not np.isnan(as_number(re.sub("[.,]", "", row.cells[column]))):
                        yield row, row.cells[column]

        with_comma = next(cells_with(","), None)
        if with_comma is None:
            return False
        row, cell = with_comma
        if with_point := next(cells_with("."), None):
            other_row, other = with_point
            text = f"{cell!r} has a comma, and {other!r} on line {other_row.line} a point."
            raise self.fault(row, f"{text} Use one decimal mark, and none for thousands.")
        if self.separator != ";" and all(_GROUPED.fullmatch(cell) for _, cell in cells_with(",")):
            raise self.fault(row, f"the comma in {cell!r} may mark decimals or thousands. Use a decimal point.")
        return True


def as_number(cell: str) -> float:
    """The cell's number, or NaN."""
    try:
        return float(cell.replace(_MINUS_SIGN, "-"))
    except ValueError:
        return np.nan


def read_sheet(path: Path) -> Sheet:
    text = _decode(path, read_bytes(path)).rstrip(_END_OF_FILE)
    if hint := _EXCEL_HINT.match(text):
        text = text[hint.end() :]
    text = _COMMENT.sub("", text.replace("\r\n", "\n").replace("\r", "\n"))
    try:
        separator = hint[1] if hint else _separator(text)
        rows = list(_rows(text, separator))
    except csv.Error as error:
        raise FileError(f"{path} cannot be read as CSV ({error}). Look for a quote that is not closed.") from error
    if not rows:
        raise FileError(f"{path} is empty. Save the table again.")
    return Sheet(path, separator, _table(path, rows))


def has_columns(path: Path) -> bool:
    """Whether the file holds more than the labels of its rows."""
    content = read_bytes(path)
    return any(separator.encode() in content for separator in _SEPARATORS)


def _decode(path: Path, content: bytes) -> str:
    if content.startswith((ZIP, OLD_OFFICE, PICKLE)):
        raise FileError(f"{path} is a workbook, an archive or a pickle. Save the table as CSV.")
    with contextlib.suppress(UnicodeDecodeError):
        return content.decode(json.detect_encoding(content))
    text = f"{path} is not UTF-8, so its labels were read as Windows-1252. If they look wrong, save it as UTF-8."
    warnings.warn(text, PolyrestrictWarning, stacklevel=1)
    return content.decode("cp1252", errors="replace")


def _rows(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not empty."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        stripped = list(map(str.strip, cells))
        if any(stripped):
            yield Row(reader.line_num, stripped)


def _separator(text: str) -> str:
    """The first that splits most rows. A single column with decimal commas has a heading that no comma splits."""
    for separator in _SEPARATORS:
        rows = [row.cells for row in islice(_rows(text, separator), _SAMPLE_ROWS)]
        is_one_column = (
            separator == "," and len(rows) > 1 and len(rows[0]) == 1 and all(map(_is_split_number, rows[1:]))
        )
        if 2 * sum(len(cells) > 1 for cells in rows) >= len(rows) and not is_one_column:
            return separator
    return _SEPARATORS[0]


def _is_split_number(cells: list[str]) -> bool:
    return re.fullmatch(r"-?\d+(,\d+)?", ",".join(cells)) is not None


def _table(path: Path, rows: list[Row]) -> list[Row]:
    """The rows without the titles above them, and without the columns that are empty."""
    lengths = [_length(row.cells) for row in rows]
    counts = Counter(lengths)
    usual = max(counts, key=lambda length: (counts[length], length))
    first = next(k for k, row in enumerate(rows) if lengths[k] >= usual or not _is_title(row.cells))
    width = max(lengths[first], usual)
    for row, length in zip(rows[first:], lengths[first:], strict=True):
        if length > width:
            raise FileError(
                f"{path}, line {row.line}: it has {length} cells, and the headings {width}. "
                "With decimal commas, put semicolons between the cells."
            )
    rows = [row if len(row.cells) >= width else Row(row.line, row.cells + [""] * width) for row in rows[first:]]
    used = [column for column in range(width) if any(row.cells[column] for row in rows)]
    return [Row(row.line, [row.cells[column] for column in used]) for row in rows]


def _length(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next(length for length in range(len(cells), 0, -1) if cells[length - 1])


def _is_title(cells: list[str]) -> bool:
    """A title is some words, or a word and a value such as "Year, 2030"."""
    filled = [cell for cell in cells if cell]
    return len(filled) <= 2 and bool(np.isnan(as_number(filled[0])))
