"""What a three-phase study needs of a tidy net, and what `pp.runpp_3ph` cannot judge."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._errors import name_some
from ..._model.arrays import Mask, Reals
from .naming import name_rows_in_service
from .schema import PHASE_TABLES
from .values import ABSURD, LARGEST, SMALLEST, Cells, is_empty, numbers, plain_limits

TYPED_TABLES = ("load", "sgen", *PHASE_TABLES)
# Each column that is needed, with a harmless value for the rows out of service, which pandapower computes with too.
_SEQUENCE_DATA: dict[str, dict[str, Any]] = {
    "ext_grid": {"s_sc_max_mva": 100.0, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1},
    "line": {"r0_ohm_per_km": 1.0, "x0_ohm_per_km": 1.0, "c0_nf_per_km": 0.0},
    "trafo": {
        "vector_group": "Dyn",
        "vk0_percent": 4.0,
        "vkr0_percent": 1.0,
        "mag0_percent": 100.0,
        "mag0_rx": 0.0,
        "si0_hv_partial": 0.9,
    },
    "impedance": dict.fromkeys(("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu"), 1.0),
}
_POSITIVE = ("s_sc_max_mva", "x0x_max", "mag0_percent")
# Each column that may be left empty, with what that means.
_OPTIONAL: dict[str, dict[str, float]] = {
    "trafo": {"xn_ohm": 0.0, "rn_ohm": 0.0},
    "impedance": dict.fromkeys(("gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu"), 0.0),
    **{
        name: dict.fromkeys(("cos_phi_fixed", "sn_mva", "sn_a_mva", "sn_b_mva", "sn_c_mva"), np.nan)
        for name in PHASE_TABLES
    },
}
_NOT_JUDGED = {
    "gen": "Replace it by an sgen, or by an ext_grid if it is the slack",
    "trafo3w": "Replace it by two-winding transformers",
    "xward": "Replace it by a ward",
    "dcline": "Replace it by a load and an sgen",
}
_JUDGED_GROUPS = ("dyn", "ynyn")
_KEPT_OPTIONS = ("switch_rx_ratio", "neglect_open_switch_branches", "consider_line_temperature")


def tidy_sequence_data(work: pp.pandapowerNet, faults: list[str]) -> None:
    """Give the working copy plain numbers in the columns that only a three-phase study reads."""
    for name in _SEQUENCE_DATA:
        _tidy_needed(work, name, faults)
    for name in _OPTIONAL:
        _tidy_optional(work, name, faults)
    faults += _impossible_values(work)


def _tidy_needed(work: pp.pandapowerNet, name: str, faults: list[str]) -> None:
    frame = work[name]
    used = frame.in_service.to_numpy()
    tidy = {}
    lacking = {}
    for column, harmless in _SEQUENCE_DATA[name].items():
        cells = _cells(frame, column)
        if isinstance(harmless, str):
            values = np.array([str(cell).strip() for cell in cells], object)
            lacking[column] = used & np.array([is_empty(cell) for cell in cells], bool)
        else:
            values, _ = numbers(cells)
            lacking[column] = used & ~np.isfinite(values)
            faults += _absurd_values(work, name, column, values)
            if column in _POSITIVE:
                faults += name_rows_in_service(work, name, values < SMALLEST, f"{column} is not above 0. Correct it.")
            # pandapower takes vk_percent for vk0_percent only if all are 0, so the others must not change that.
            harmless = values[used][0] if used.any() else harmless
        tidy[column] = np.where(used, values, harmless)
    missing = [column for column, rows in lacking.items() if rows.any()]
    if missing:
        names = name_some(name, frame.index[np.any(list(lacking.values()), axis=0)])
        faults.append(f"{names}: a three-phase study needs {', '.join(missing)}. Fill them in net.{name}.")
    work[name] = frame.assign(**tidy)


def _tidy_optional(work: pp.pandapowerNet, name: str, faults: list[str]) -> None:
    tidy = {}
    for column, if_empty in _OPTIONAL[name].items():
        values, unreadable = numbers(_cells(work[name], column))
        faults += name_rows_in_service(work, name, unreadable, f"{column} is not a number. Correct it.")
        if not column.startswith("sn_"):  # a huge rating is none
            faults += _absurd_values(work, name, column, values)
        tidy[column] = np.where(np.isnan(values), if_empty, plain_limits(values))
    work[name] = work[name].assign(**tidy)


def _absurd_values(work: pp.pandapowerNet, name: str, column: str, values: Reals) -> list[str]:
    absurd = np.isfinite(values) & (np.abs(values) > LARGEST)
    return name_rows_in_service(work, name, absurd, f"{column} is beyond {LARGEST:g}. {ABSURD}")


def _cells(frame: pd.DataFrame, column: str) -> Cells:
    return frame[column].to_numpy() if column in frame else np.full(len(frame), np.nan)


def _impossible_values(work: pp.pandapowerNet) -> Iterator[str]:
    line = work.line
    no_impedance = np.hypot(line.r0_ohm_per_km.to_numpy(), line.x0_ohm_per_km.to_numpy()) < SMALLEST
    text = "r0_ohm_per_km and x0_ohm_per_km are both 0. Correct them."
    yield from name_rows_in_service(work, "line", no_impedance, text)

    hv_share = work.trafo.si0_hv_partial.to_numpy()
    text = "si0_hv_partial is not between 0 and 1. Correct it."
    yield from name_rows_in_service(work, "trafo", (hv_share < SMALLEST) | (hv_share >= 1), text)

    vk0 = np.abs(work.trafo.vk0_percent.to_numpy())
    vkr0 = np.abs(work.trafo.vkr0_percent.to_numpy())
    text = "vk0_percent is below vkr0_percent. Correct them."
    yield from name_rows_in_service(work, "trafo", (vk0 != 0) & (vk0 < vkr0), text)

    text = "max_unbalance_percent is not above 0. Leave it empty for no limit."
    yield from name_rows_in_service(work, "bus", _cells(work.bus, "max_unbalance_percent") <= 0, text)


def phase_refusals(work: pp.pandapowerNet, options: dict[str, Any]) -> Iterator[str]:
    for name, cure in _NOT_JUDGED.items():
        text = f"pp.runpp_3ph cannot judge a {name}. {cure}, or take it out of service."
        yield from name_rows_in_service(work, name, np.ones(len(work[name]), bool), text)
    for label, group in work.trafo.vector_group.items():
        if group.lower() not in _JUDGED_GROUPS:
            yield f"trafo {label}: vector_group is {group!r}, and {_why_not_judged(group)}."
    if options.get("trafo_model", "t") != "t":
        yield "trafo_model: pp.runpp_3ph has only the T model. Remove that option."


def _why_not_judged(vector_group: str) -> str:
    letters = vector_group.rstrip("0123456789")
    if letters.lower() in _JUDGED_GROUPS:
        return f"pp.runpp_3ph takes no clock number. Write {letters!r}, and give the shift in shift_degree"
    if letters.lower() == "yzn":
        return "pp.runpp_3ph gives it results that change with net.sn_mva. Use 'Dyn', with its own vk0_percent"
    return "pp.runpp_3ph cannot judge it. Use 'Dyn' or 'YNyn'"


def phase_options(options: dict[str, Any]) -> dict[str, Any]:
    """The power flow's options as they act in `pp.runpp_3ph`, which holds every load and sgen at its power."""
    kept = {name: options[name] for name in _KEPT_OPTIONS if name in options}
    angles = bool(options.get("calculate_voltage_angles", True))
    return {**kept, "calculate_voltage_angles": angles, "voltage_depend_loads": False}


def has_type(frame: pd.DataFrame, word: str) -> Mask:
    return np.array([isinstance(cell, str) and cell == word for cell in _cells(frame, "type")], bool)


def without_idle_obstacles(work: pp.pandapowerNet) -> pp.pandapowerNet:
    """A shallow copy without the elements that upset `pp.runpp_3ph` even when they are out of service."""
    net = copy.copy(work)
    for name in (*_NOT_JUDGED, "shunt", "ward"):
        net[name] = work[name][work[name].in_service.to_numpy()].copy()
    net["switch"] = work.switch.assign(closed=work.switch.closed | (work.switch.et == "t3"))
    net["trafo"] = work.trafo.copy()  # pandapower adds columns to it
    return net
