"""What is wrong with the impedances of a tidy net's branches."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from ..._model.arrays import Indices, Reals
from .naming import name_rows_in_service
from .schema import TAP_SIDES
from .values import SMALLEST

# A branch is too small only if it is below both. The first is less than a millimetre of any cable. The second keeps
# nets whose ohms are really per unit. Rounding moves the voltages by about 1e-16 over that share.
_LEAST_OHM = 1e-8
_LEAST_SHARE = 1e-7  # of the net's largest impedance, in per unit
_FUSE = "Replace it by a closed bus-bus switch."
_WINDING_SUFFIXES = {"trafo": ("",), "trafo3w": ("_hv", "_mv", "_lv")}


class _Impedances(NamedTuple):
    """The branches of one table that are in use."""

    labels: Indices
    ohm: Reals
    bus: Indices  # one of each branch's ends


def branch_faults(net: pp.pandapowerNet) -> Iterator[str]:
    yield from short_circuits(net)
    yield from _short_circuit_voltages(net)
    xward = net["xward"]
    if len(xward):
        zero = np.hypot(xward["r_ohm"].values, xward["x_ohm"].values) < SMALLEST
        text = "r_ohm and x_ohm are both 0. Replace it by a ward and a gen."
        yield from name_rows_in_service(net, "xward", zero, text)
    for name in TAP_SIDES:
        yield from _missing_positions(net, name, "tap_dependency_table", "tap_pos", "trafo_characteristic_table")
    yield from _missing_positions(net, "shunt", "step_dependency_table", "step", "shunt_characteristic_table")
    if (net.get("user_pf_options") or {}).get("consider_line_temperature"):
        yield from _missing_temperatures(net)


def _short_circuit_voltages(net: pp.pandapowerNet) -> Iterator[str]:
    for name, suffixes in _WINDING_SUFFIXES.items():
        frame = net[name]
        if not len(frame):
            continue
        for suffix in suffixes:
            vk = np.abs(frame[f"vk{suffix}_percent"].values)
            vkr = np.abs(frame[f"vkr{suffix}_percent"].values)
            text = f"vk{suffix}_percent is 0 or below vkr{suffix}_percent. Correct them."
            yield from name_rows_in_service(net, name, (vk < SMALLEST) | (vk < vkr), text)


def _missing_temperatures(net: pp.pandapowerNet) -> list[str]:
    line = net["line"]
    column = "temperature_degree_celsius"
    empty = ~np.isfinite(line[column].values) if column in line else np.ones(len(line), bool)
    return name_rows_in_service(net, "line", empty, f"consider_line_temperature needs its {column}. Set it.")


def short_circuits(net: pp.pandapowerNet) -> Iterator[str]:
    """The branches with no impedance, or with so little that the voltage across them drowns in rounding."""
    tables = {name: _impedances(net, name) for name in ("line", "impedance", "switch") if len(net[name])}
    if all(branches.ohm.min(initial=np.inf) >= _LEAST_OHM for branches in tables.values()):
        return
    per_unit = {name: branches.ohm / _vn_kv(net, branches.bus) ** 2 for name, branches in tables.items()}
    trafo = net["trafo"][net["trafo"]["in_service"]]
    trafo_per_unit = trafo.vk_percent / 100 / trafo.sn_mva
    largest = np.nanmax(np.concatenate([[0.0], *per_unit.values(), trafo_per_unit]))
    for name, (labels, ohm, _) in tables.items():
        negligible = (ohm < _LEAST_OHM) & (per_unit[name] < _LEAST_SHARE * largest)
        for k in np.flatnonzero((ohm < SMALLEST) | negligible):
            yield f"{name} {labels[k]}: {_too_small(name, ohm[k])}"


def _too_small(name: str, ohm: float) -> str:
    if ohm == 0:
        parts = "r_ohm_per_km and x_ohm_per_km" if name == "line" else "rft_pu and xft_pu"
        return f"{parts} are both 0. {_FUSE}"
    cure = "Set z_ohm to 0." if name == "switch" else _FUSE
    return (
        f"its impedance of {ohm:.2g} ohm is so small beside the rest of the net that pp.runpp cannot resolve it. {cure}"
    )


def _impedances(net: pp.pandapowerNet, name: str) -> _Impedances:
    frame = net[name]
    if name == "switch":
        bus = frame["bus"].values
        ohm = frame["z_ohm"].values if "z_ohm" in frame else np.zeros(len(frame))
        used = (ohm > 0) & frame["closed"].values & (frame["et"].values == "b")
        return _Impedances(frame.index.values[used], ohm[used], bus[used])
    bus = frame["from_bus"].values
    used = frame["in_service"].values
    if name == "line":
        per_km = np.hypot(frame["r_ohm_per_km"].values, frame["x_ohm_per_km"].values)
        ohm = per_km * frame["length_km"].values / frame["parallel"].values
    else:
        base_ohm = _vn_kv(net, bus) ** 2 / frame["sn_mva"].values
        ohm = np.hypot(frame["rft_pu"].values, frame["xft_pu"].values) * base_ohm
    return _Impedances(frame.index.values[used], ohm[used], bus[used])


def _vn_kv(net: pp.pandapowerNet, buses: Indices) -> Reals:
    """The voltage is NaN for a bus that is missing, which is a fault of its own."""
    vn_kv = net["bus"]["vn_kv"]
    return vn_kv[~vn_kv.index.duplicated()].reindex(buses).values


def _missing_positions(net: pp.pandapowerNet, name: str, flag: str, position: str, table: str) -> list[str]:
    """For a position that its table lacks, pandapower takes 1 as the ratio, the angle and vk_percent alike."""
    frame = net[name]
    if not len(frame) or flag not in frame or not frame[flag].values.any():
        return []
    rows = net.get(table)
    listed = set()
    if isinstance(rows, pd.DataFrame) and {"id_characteristic", "step"} <= set(rows):
        listed = set(zip(rows["id_characteristic"], rows["step"], strict=True))
    wanted = frame.reindex(columns=["id_characteristic_table", position]).itertuples(index=False, name=None)
    missing = frame[flag].values & np.array([pair not in listed for pair in wanted])
    text = f"net.{table} has no row for its id_characteristic_table and {position}. Add one, or set {flag} to False."
    return name_rows_in_service(net, name, missing, text)
