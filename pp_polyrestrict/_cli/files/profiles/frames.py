"""The `cases` and the `shape` of a study, from the files that the flags name."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from ...._adapter import TABLES, number, plain_name
from ...._model.arrays import Reals
from ..guards import FileError
from .text import Row, Sheet, as_number, has_columns, read_sheet

Key = tuple[str, str]  # a table and one of its columns

_BETWEEN = r"[\s._:/-]+"
# The longest come first, so that "asymmetric_load" is not taken for "load".
_TABLE = "|".join(sorted(TABLES, key=len, reverse=True))
_COLUMN = "|".join(sorted({column for table in TABLES.values() for column in table.columns}, key=len, reverse=True))
_KEY = re.compile(rf"(?:^|.*?{_BETWEEN})(?:res_)?(?P<table>{_TABLE}){_BETWEEN}(?P<column>{_COLUMN})")
_WHOLE_HEADINGS = (
    re.compile(rf"(?P<table>{_TABLE}){_BETWEEN}(?P<column>{_COLUMN}){_BETWEEN}(?P<element>\d+)"),
    re.compile(rf"(?P<table>{_TABLE}){_BETWEEN}(?P<element>\d+){_BETWEEN}(?P<column>{_COLUMN})"),
)
_LEVELS = 3  # the rows of headings that pd.concat(cases, axis=1).to_csv() writes
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|summe|gesamt|average|mean)s?:?", re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d{0,17}")


def load_cases(arguments: Sequence[str], net: pp.pandapowerNet, flag: str = "--cases") -> dict[Key, pd.DataFrame]:
    """The profiles in some files or folders. Each argument of the flag is a path, or such as "load.p_mw=PATH"."""
    columns: dict[Key, dict[int, Reals]] = {}
    first: tuple[Path, pd.Index] | None = None
    for path, key in (found for argument in arguments for found in _files(argument, flag)):
        if key is not None and _is_unused(key, net) and not has_columns(path):
            continue  # SimBench gives an empty frame for each table that the net does not use
        sheet = read_sheet(path)
        headings, rows = _split_headings(sheet)
        targets = [_target(heading, key, net) for heading in headings]
        used = {k: target for k, target in enumerate(targets) if target is not None}
        if used and not rows:
            raise FileError(f"{path} has headings, but no rows. Give a row for each case.")
        _check_headings(sheet, headings, targets, key, flag)
        labels = _labels(sheet, rows, has_labels=targets[0] is None)
        first = first or (path, labels)
        _check_same_cases(*first, path, labels)
        by_column = sheet.numbers(rows, list(used), headings).T
        for (table, column, element), values in zip(used.values(), by_column, strict=True):
            if columns.setdefault((table, column), {}).setdefault(element, values) is not values:
                raise FileError(f"{path} gives the {column} of {table} {element} a second time. Keep one.")
    if first is None:
        raise FileError(f"The files of {flag} hold no profile. Give a column for each element.")
    return {key: pd.DataFrame(by_element, first[1]) for key, by_element in columns.items()}


def load_shape(argument: str, cases: pd.Index | None = None) -> pd.Series | Reals:
    """The profile in a file, by its labels if it has any. The argument is a path, or such as "PV3=PATH".

    Labels that only count the rows from 0 stand for the order, unless these `cases` are among them.
    """
    wanted, path = _named_path(argument)
    sheet = read_sheet(path)
    top, *rows = sheet.rows
    headings = top.cells
    is_number = not np.isnan(as_number(headings[-1].replace(",", ".")))
    if is_number and len(headings) == 1:
        return sheet.numbers(sheet.rows, [0], ["shape"])[:, 0]
    if is_number and wanted is None and headings[0] and headings[-1] != "0":  # pandas heads a series with no name so
        rows = sheet.rows
        headings = [""] * (len(headings) - 1) + ["shape"]
    if wanted is None and len(headings) > 2:
        raise FileError(f"{path} has several profiles. Name one, as in --shape {headings[1]}={path}.")
    if wanted is not None and headings.count(wanted) != 1:
        raise FileError(f"{path} has no single column {wanted!r}. It has {', '.join(map(repr, headings))}.")
    column = len(headings) - 1 if wanted is None else headings.index(wanted)
    labels = _labels(sheet, rows, has_labels=column > 0)
    values = sheet.numbers(rows, [column], headings)[:, 0]
    only_counts = labels.equals(pd.RangeIndex(len(labels))) and (cases is None or not cases.isin(labels).all())
    return values if column == 0 or only_counts else pd.Series(values, labels)


def _named_path(argument: str) -> tuple[str | None, Path]:
    """What stands before an equals sign, if that is no part of the path."""
    name, sign, rest = argument.partition("=")
    is_named = bool(sign) and not Path(argument).exists()
    return (name, Path(rest)) if is_named else (None, Path(argument))


def _files(argument: str, flag: str) -> Iterator[tuple[Path, Key | None]]:
    """Each file, with the table and the column that the argument or the file's name gives."""
    name, path = _named_path(argument)
    if name is not None:
        key = _key(name)
        if key is None:
            raise FileError(f"{name!r} is no table and column. Write such as {flag} load.p_mw={path}.")
        yield path, key
        return
    paths = [path]
    if path.is_dir():
        within = sorted([*path.glob("*"), *path.glob("*/*")])
        paths = [file for file in within if file.suffix.lower() == ".csv" and not file.name.startswith(".")]
        if not paths:
            raise FileError(f"{path} holds no .csv file. Name the folder that has the profiles.")
    for file in paths:
        yield file, _key(file.stem) or _key(f"{file.absolute().parent.name}/{file.stem}")


def _key(text: str) -> Key | None:
    found = _KEY.fullmatch(plain_name(text))
    return None if found is None else (found["table"], found["column"])


def _is_unused(key: Key, net: pp.pandapowerNet) -> bool:
    return not len(net.get(key[0], ()))


def _split_headings(sheet: Sheet) -> tuple[list[str], list[Row]]:
    """One heading for each column, and the rows below them."""
    top, *rows = sheet.rows
    has_levels = len(top.cells) > 1 and all(plain_name(cell) in TABLES for cell in top.cells[1:])
    if not has_levels or len(sheet.rows) < _LEVELS:
        return top.cells, [row for row in rows if not _repeats(top, row)]
    levels = [row.cells for row in sheet.rows[:_LEVELS]]
    rows = sheet.rows[_LEVELS:]
    names_the_index = bool(rows) and not any(rows[0].cells[1:])
    return [".".join(parts).strip(".") for parts in zip(*levels, strict=True)], rows[names_the_index:]


def _repeats(top: Row, row: Row) -> bool:
    """Files that were joined have their headings again. A row of numbers alone may equal them by chance."""
    return row.cells == top.cells and bool(np.isnan(as_number(top.cells[0])))


def _target(heading: str, key: Key | None, net: pp.pandapowerNet) -> tuple[str, str, int] | None:
    """The table, the column and the element that a heading stands for, if any."""
    for pattern in _WHOLE_HEADINGS:
        if found := pattern.fullmatch(plain_name(heading)):
            return found["table"], found["column"], int(found["element"])
    if key is None:
        return None
    table, column = key
    if found := re.fullmatch(rf"(?:{table}[\s_]*)?(\d+)(?:[.,]0+)?", heading):
        return table, column, int(found[1])
    element = element_named(net, table, heading)
    return None if element is None else (table, column, element)


def element_named(net: pp.pandapowerNet, table: str, name: str) -> int | None:
    """The index of the one element of a table that has this name, if there is just one."""
    rows = net.get(table)
    names = rows.get("name", {}) if isinstance(rows, pd.DataFrame) else {}
    named = [number(label) for label, own in names.items() if isinstance(own, str) and _as_seen(own) == _as_seen(name)]
    is_unique = bool(name) and len(named) == 1
    return int(named[0]) if is_unique and named[0] is not None else None


def _as_seen(name: str) -> str:
    """Names that look the same can differ in how an accent or a space is encoded."""
    return unicodedata.normalize("NFKC", name).strip()


def _check_headings(sheet: Sheet, headings: list[str], targets: Sequence[object], key: Key | None, flag: str) -> None:
    """Only the first column may be no profile, and then it labels the cases."""
    unknown = [heading for heading, target in zip(headings[1:], targets[1:], strict=True) if target is None]
    if len(headings) == 1 and targets[0] is None:
        unknown = headings
    if not unknown:
        return
    if key is None:
        text = (
            f"neither the file's name nor the heading {unknown[0]!r} says what it holds. "
            f"Write such as {flag} load.p_mw={sheet.path}, or head each column like load.p_mw.3."
        )
    else:
        text = (
            f"the heading {unknown[0]!r} is neither an index of net.{key[0]} nor the name of one {key[0]}. Correct it."
        )
    raise sheet.fault(sheet.rows[0], text)


def _labels(sheet: Sheet, rows: list[Row], has_labels: bool) -> pd.Index:
    """The cases' labels stay as they are written, but for whole numbers. With none, the rows count from 0."""
    if not has_labels:
        return pd.RangeIndex(len(rows))
    for row in rows:
        if not row.cells[0]:
            raise sheet.fault(row, "the row has no label in the first column. Give it one, or delete it.")
        if _SUMMARY.fullmatch(row.cells[0]):
            raise sheet.fault(row, f"{row.cells[0]!r} seems to sum up the other rows. Delete it, or rename the case.")
    labels = [row.cells[0] for row in rows]
    if sheet.rows[0].cells[0] and _look_like_values(labels):
        text = f"the first column, {sheet.rows[0].cells[0]!r}, holds values and no labels. Correct its heading."
        raise sheet.fault(sheet.rows[0], text)
    return pd.Index(map(int, labels) if all(map(_WHOLE_NUMBER.fullmatch, labels)) else labels)


def _look_like_values(labels: list[str]) -> bool:
    """Numbers that label cases either rise, as hours do, or are whole and all differ."""
    values = np.array([as_number(label.replace(",", ".")) for label in labels])
    if np.isnan(values).any() or (np.diff(values) > 0).all():
        return False
    return bool((values != np.round(values)).any() or len(set(labels)) < len(labels))


def _check_same_cases(first_path: Path, first: pd.Index, path: Path, labels: pd.Index) -> None:
    if len(first) != len(labels):
        raise FileError(f"{path} has {len(labels)} cases, and {first_path} has {len(first)}. Give all the same rows.")
    differs = first.to_numpy(object) != labels.to_numpy(object)
    if differs.any():
        k = differs.argmax()
        raise FileError(
            f"{path} has the case {labels[k]!r} where {first_path} has {first[k]!r}. "
            "Give all files the same labels, in the same order."
        )
