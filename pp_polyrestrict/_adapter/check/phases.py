"""What a three-phase study needs of a tidy net, and what `pp.runpp_3ph` cannot judge."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._errors import name_some
from ..._model.arrays import Array
from .branches import in_service_rows
from .schema import PHASE_TABLES
from .values import is_empty, numbers

TYPED_TABLES = ("load", "sgen", *PHASE_TABLES)
# Each column that is needed, with a harmless value for the rows out of service, which pandapower computes with too.
_SEQUENCE_DATA: dict[str, dict[str, Any]] = {
    "ext_grid": {"s_sc_max_mva": 100.0, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1},
    "line": {"r0_ohm_per_km": 1.0, "x0_ohm_per_km": 1.0, "c0_nf_per_km": 0.0},
    "trafo": {
        "vector_group": "Dyn",
        **{"vk0_percent": 4.0, "vkr0_percent": 1.0, "mag0_percent": 100.0, "mag0_rx": 0.0, "si0_hv_partial": 0.9},
    },
    "impedance": dict.fromkeys(("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu"), 1.0),
}
_POSITIVE = ("s_sc_max_mva", "x0x_max", "mag0_percent")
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
_KEPT_OPTIONS = ("switch_rx_ratio", "neglect_open_switch_branches", "consider_line_temperature")


def tidy_sequence_data(work: pp.pandapowerNet, faults: list[str]) -> None:
    """Give the working copy plain numbers in the columns that only a three-phase study reads."""
    for name, needed in _SEQUENCE_DATA.items():
        frame, tidy, lacking = work[name], {}, {}
        used = frame.in_service.to_numpy()
        for column, harmless in needed.items():
            cells = _cells(frame, column)
            if isinstance(harmless, str):
                values = np.array([str(cell).strip() for cell in cells], object)
                lacking[column] = used & np.array([is_empty(cell) for cell in cells], bool)
            else:
                values = numbers(cells)[0]
                lacking[column] = used & ~np.isfinite(values)
                if column in _POSITIVE:
                    faults += in_service_rows(work, name, values <= 0, f"{column} is not above 0. Correct it.")
                # pandapower takes vk_percent for vk0_percent only if all are 0, so the others must not change that.
                harmless = values[used][0] if used.any() else harmless
            tidy[column] = np.where(used, values, harmless)
        if missing := [column for column, rows in lacking.items() if rows.any()]:
            names = name_some(name, frame.index[np.any(list(lacking.values()), axis=0)])
            faults.append(f"{names}: a three-phase study needs {', '.join(missing)}. Fill them in net.{name}.")
        work[name] = frame.assign(**tidy)
    for name, optional in _OPTIONAL.items():
        for column, empty in optional.items():
            values, unreadable = numbers(_cells(work[name], column))
            faults += in_service_rows(work, name, unreadable, f"{column} is not a number. Correct it.")
            work[name] = work[name].assign(**{column: np.where(np.isnan(values), empty, values)})
    faults += _impossible_values(work)


def _cells(frame: pd.DataFrame, column: str) -> Array:
    return frame[column].to_numpy() if column in frame else np.full(len(frame), np.nan)


def _impossible_values(work: pp.pandapowerNet) -> Iterator[str]:
    line, trafo = work.line, work.trafo
    no_impedance = ((line.r0_ohm_per_km == 0) & (line.x0_ohm_per_km == 0)).to_numpy()
    yield from in_service_rows(work, "line", no_impedance, "r0_ohm_per_km and x0_ohm_per_km are both 0. Correct them.")
    outside = ((trafo.si0_hv_partial <= 0) | (trafo.si0_hv_partial >= 1)).to_numpy()
    yield from in_service_rows(work, "trafo", outside, "si0_hv_partial is not between 0 and 1. Correct it.")
    below = ((trafo.vk0_percent != 0) & (trafo.vk0_percent.abs() < trafo.vkr0_percent.abs())).to_numpy()
    yield from in_service_rows(work, "trafo", below, "vk0_percent is below vkr0_percent. Correct them.")
    text = "max_unbalance_percent is not above 0. Leave it empty for no limit."
    yield from in_service_rows(work, "bus", _cells(work.bus, "max_unbalance_percent") <= 0, text)


def phase_refusals(work: pp.pandapowerNet, options: dict[str, Any]) -> Iterator[str]:
    for name, cure in _NOT_JUDGED.items():
        text = f"pp.runpp_3ph cannot judge a {name}. {cure}, or take it out of service."
        yield from in_service_rows(work, name, np.ones(len(work[name]), bool), text)
    for label, group in work.trafo.vector_group.items():
        if group.lower() not in ("dyn", "ynyn"):
            letters = group.rstrip("0123456789")
            if letters.lower() in ("dyn", "ynyn"):
                why = f"pp.runpp_3ph takes no clock number. Write {letters!r}, and give the shift in shift_degree"
            elif letters.lower() == "yzn":
                why = "pp.runpp_3ph gives it results that change with net.sn_mva. Use 'Dyn', with its own vk0_percent"
            else:
                why = "pp.runpp_3ph cannot judge it. Use 'Dyn' or 'YNyn'"
            yield f"trafo {label}: vector_group is {group!r}, and {why}."
    if options.get("trafo_model", "t") != "t":
        yield "trafo_model: pp.runpp_3ph has only the T model. Remove that option."


def phase_options(options: dict[str, Any]) -> dict[str, Any]:
    """The power flow's options as they act in `pp.runpp_3ph`, which holds every load and sgen at its power."""
    kept = {name: options[name] for name in _KEPT_OPTIONS if name in options}
    angles = bool(options.get("calculate_voltage_angles", True))
    return {**kept, "calculate_voltage_angles": angles, "voltage_depend_loads": False}


def has_type(frame: pd.DataFrame, word: str) -> Array:
    return np.array([isinstance(cell, str) and cell == word for cell in _cells(frame, "type")], bool)


def without_idle_obstacles(work: pp.pandapowerNet) -> pp.pandapowerNet:
    """A shallow copy without the elements that upset `pp.runpp_3ph` even when they are out of service."""
    net = copy.copy(work)
    for name in (*_NOT_JUDGED, "shunt", "ward"):
        net[name] = work[name][work[name].in_service.to_numpy()].copy()
    net["switch"] = work.switch.assign(closed=work.switch.closed | (work.switch.et == "t3"))
    net["trafo"] = work.trafo.copy()  # pandapower adds columns to it
    return net
