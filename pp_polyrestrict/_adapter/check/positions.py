"""What keeps the position of a controllable transformer or shunt from being chosen."""

from collections.abc import Iterator

import numpy as np
import pandapower as pp
import pandas as pd

from ..._model.arrays import Indices
from .schema import TAP_SIDES
from .values import is_whole

POSITION_COLUMNS = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
_MOST_POSITIONS = 1000  # real tap changers have a few dozen, and each position is converted in advance
_KEEP = "or set controllable to False."


def controllable_rows(net: pp.pandapowerNet, et: str) -> Indices:
    """The rows of a tidy net's table whose position is to be chosen."""
    return np.flatnonzero(net[et]["controllable"].values & net[et]["in_service"].values)


def has_taps(net: pp.pandapowerNet) -> bool:
    """Whether the position of any transformer or shunt is to be chosen."""
    return any(len(controllable_rows(net, et)) for et in POSITION_COLUMNS)


def has_positions(net: pp.pandapowerNet) -> bool:
    return has_taps(net) or (len(net["switch"]) > 0 and bool(net["switch"]["controllable"].values.any()))


def position_range(et: str, row: pd.Series) -> range:
    if et == "shunt":
        return range(int(row.max_step) + 1)
    return range(int(row.tap_min), int(row.tap_max) + 1)


def has_table(et: str, row: pd.Series) -> bool:
    return bool(row.get("step_dependency_table" if et == "shunt" else "tap_dependency_table", False))


def table_name(et: str) -> str:
    return "shunt_characteristic_table" if et == "shunt" else "trafo_characteristic_table"


def position_faults(net: pp.pandapowerNet, et: str, row: pd.Series) -> Iterator[str]:
    """What is wrong with one controllable row of a tidy net."""
    name = f"{et} {row.name}"
    if fault := _range_fault(net, et, row):
        yield f"{name}: {fault}"
    if et != "shunt" and (cure := _why_not_applied(et, row)):
        yield f"{name}: it is controllable, but pandapower would not apply its tap_pos. {cure}, {_KEEP}"


def _range_fault(net: pp.pandapowerNet, et: str, row: pd.Series) -> str | None:
    column = POSITION_COLUMNS[et]
    ends = ("max_step",) if et == "shunt" else ("tap_min", "tap_max")
    wrong = [cell for cell in (column, *ends) if not is_whole(np.array(row.get(cell, np.nan), float))]
    if wrong:
        return f"it is controllable, so it needs a whole number in {' and '.join(wrong)}. Set that, {_KEEP}"
    allowed = position_range(et, row)
    if int(row[column]) not in allowed:
        between = f"from {allowed.start} to {allowed.stop - 1}"
        return f"{column} is {row[column]:g}, but must lie {between}. Correct it, or {' and '.join(ends)}."
    if len(allowed) > _MOST_POSITIONS:
        return f"it has over {_MOST_POSITIONS} positions. Correct {' and '.join(ends)}."
    if has_table(et, row):
        table = net[table_name(et)]
        listed = set(table.step[table.id_characteristic == row.id_characteristic_table])
        missing = [str(position) for position in allowed if position not in listed]
        if missing:
            return f"net.{table_name(et)} has no row for its {column} {', '.join(missing)}. Add each, {_KEEP}"
    return None


def _why_not_applied(et: str, row: pd.Series) -> str | None:
    if row.get("tap_side") not in TAP_SIDES[et]:
        return f"Set tap_side to one of {', '.join(TAP_SIDES[et])}"
    if has_table(et, row):
        return None
    # A net from pandapower 2 has tap_phase_shifter in place of the type.
    is_old = "tap_changer_type" not in row and "tap_phase_shifter" in row
    if not is_old and row.get("tap_changer_type") not in ("Ratio", "Symmetrical", "Ideal"):
        return 'Set tap_changer_type to "Ratio", "Symmetrical" or "Ideal"'
    return None if np.isfinite(row.get("tap_neutral", np.nan)) else "Set tap_neutral"


def idle_tap_fault(et: str, label: int) -> str:
    """The fault of a tap whose cells look right, though its positions all convert to the same branch."""
    star = " A tap at the star point needs both, so write 0 for no angle." if et == "trafo3w" else ""
    return (
        f"{et} {label}: it is controllable, but its tap_pos changes nothing in pandapower. "
        f"Set tap_step_percent or tap_step_degree, {_KEEP}{star}"
    )
