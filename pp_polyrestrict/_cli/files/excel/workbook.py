"""The cells of an .xlsx file as a spreadsheet shows them. pandas would take "NA", #REF! and a formula as empty."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries

from ..guards import MAX_BYTES, too_large


@dataclass(frozen=True)
class NoValue:
    """An error value, or a formula that was never calculated."""

    text: str
    fault: str


class Percentage(float):
    """A number that is shown as a hundred times itself."""


Rows = dict[int, list[Any]]  # by row number, without the empty rows. An empty cell is None.

_ASKS_TO_CALCULATE = re.compile(rb"fullCalcOnLoad=.(1|true)")
_FORMULA_TAG = re.compile(rb"<(\w+:)?f[ >/]")
_MERGED_AREA = re.compile(rb"mergeCell ref=.([A-Z]+\d+:[A-Z]+\d+)")
_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|\\.')  # a % in quotes or after a backslash scales nothing


def read_workbook(path: Path, content: bytes) -> dict[str, Rows]:
    """The rows of each sheet, by its title."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise too_large(path)
        # A library that cannot calculate asks the spreadsheet to, and may store 0 for each formula until then.
        uncalculated = bool(_ASKS_TO_CALCULATE.search(archive.read("xl/workbook.xml")))
    with closing(_open(content, stored_values=False)) as typed, closing(_open(content, stored_values=True)) as stored:
        return {sheet.title: _rows(sheet, stored[sheet.title], uncalculated) for sheet in typed.worksheets}


def _open(content: bytes, stored_values: bool) -> Any:
    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=stored_values, keep_links=False)


def _rows(typed: Any, stored: Any, uncalculated: bool) -> Rows:
    """The rows of one sheet, which is opened twice: with what was typed, and with each formula's stored value."""
    with typed._get_source() as source:  # a read-only sheet does not say which of its cells are merged
        xml = source.read()
    pairs: Iterable[tuple[Any, Any]]
    if _FORMULA_TAG.search(xml):
        pairs = zip(_cells(typed), _cells(stored), strict=True)
    else:
        pairs = ((cells, cells) for cells in _cells(typed))
    rows = {}
    for number, (cells, results) in enumerate(pairs, 1):
        row = [_value(cell, result, uncalculated) for cell, result in zip(cells, results, strict=True)]
        while row and row[-1] is None:
            row.pop()
        if row:
            rows[number] = row
    for area in _MERGED_AREA.findall(xml):
        _fill_merged_area(rows, area.decode())
    return rows


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs record too small a size
    return sheet.iter_rows()


def _value(cell: Any, result: Any, uncalculated: bool) -> Any:
    value = result.value
    text = str(getattr(cell.value, "text", cell.value))
    if result.data_type == "e" and value is not None:
        return NoValue(text, f"shows the error {value}. Correct the cell")
    if cell.data_type == "f" and (value is None or (uncalculated and value == 0)):
        return NoValue(text, f"is the formula {text}, with no stored value. Type the value, or recalculate and save")
    if isinstance(value, str):
        return value if value.strip() else None
    if type(value) in (int, float) and "%" in _LITERAL_IN_FORMAT.sub("", cell.number_format):
        return Percentage(value)
    return value


def _fill_merged_area(rows: Rows, area: str) -> None:
    """Merged cells all show the value that only the first one holds."""
    left, top, right, bottom = range_boundaries(area)
    if len(rows.get(top, ())) < left:
        return
    value = rows[top][left - 1]
    for number, row in rows.items():
        if top <= number <= bottom:
            row += [None] * (right - len(row))
            row[left - 1 : right] = [value] * (right - left + 1)
