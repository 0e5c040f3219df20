"""The `energy_needs` of a schedule, from a CSV file."""

from pathlib import Path

import pandapower as pp
import pandas as pd

from ..._adapter import NEED_COLUMNS, number, plain_name
from .profiles.frames import element_named
from .profiles.text import read_sheet


def load_needs(path: Path, net: pp.pandapowerNet) -> pd.DataFrame:
    """Each row is labelled by its line in the file. An element may be given by its name."""
    sheet = read_sheet(path)
    top, *rows = sheet.rows
    headings = [plain_name(cell) for cell in top.cells]
    for name in NEED_COLUMNS:
        if headings.count(name) != 1:
            wanted = ", ".join(NEED_COLUMNS)
            raise sheet.fault(top, f"there is no single column {name}. Give {wanted}, and et if not load.")
    table = pd.DataFrame([row.cells for row in rows], [row.line for row in rows], headings, dtype=object)
    table["e_mwh"] = sheet.numbers(rows, [headings.index("e_mwh")], headings)[:, 0]
    ets = [row.cells[headings.index("et")] if "et" in headings else "" for row in rows]
    table["element"] = [
        _element(net, plain_name(et) or "load", cell) for et, cell in zip(ets, table.element, strict=True)
    ]
    return table


def _element(net: pp.pandapowerNet, et: str, cell: str) -> int | str:
    """What names no single element stays as it is, for the study to refuse."""
    named = element_named(net, et, cell) if number(cell) is None else None
    return cell if named is None else named
