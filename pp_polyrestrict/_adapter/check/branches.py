"""What is wrong with the impedances of a tidy net's branches."""

from collections.abc import Iterator

import numpy as np
import pandapower as pp
import pandas as pd

from ..._model.arrays import Array
from .schema import TAP_SIDES

# A branch is too small only if it is below both. The first is less than a millimetre of any cable. The second keeps
# nets whose ohms are really per unit. Rounding moves the voltages by about 1e-16 over that share.
_LEAST_OHM = 1e-8
_LEAST_SHARE = 1e-7  # of the net's largest impedance, in per unit
_FUSE = "Replace it by a closed bus-bus switch."


def branch_faults(net: pp.pandapowerNet) -> Iterator[str]:
    yield from _short_circuits(net)
    for name, sides in (("trafo", [""]), ("trafo3w", ["_hv", "_mv", "_lv"])):
        for side in sides if len(net[name]) else ():
            vk, vkr = (np.abs(net[name][f"{part}{side}_percent"].values) for part in ("vk", "vkr"))
            text = f"vk{side}_percent is 0 or below vkr{side}_percent. Correct them."
            yield from in_service_rows(net, name, (vk == 0) | (vk < vkr), text)
    if len(xward := net["xward"]):
        zero = (xward["r_ohm"].values == 0) & (xward["x_ohm"].values == 0)
        yield from in_service_rows(net, "xward", zero, "r_ohm and x_ohm are both 0. Replace it by a ward and a gen.")
    for name in TAP_SIDES:
        yield from _missing_steps(net, name, "tap_dependency_table", "tap_pos", "trafo_characteristic_table")
    yield from _missing_steps(net, "shunt", "step_dependency_table", "step", "shunt_characteristic_table")
    if (net.get("user_pf_options") or {}).get("consider_line_temperature"):
        line, column = net["line"], "temperature_degree_celsius"
        empty = ~np.isfinite(line[column].values) if column in line else np.ones(len(line), bool)
        yield from in_service_rows(net, "line", empty, f"consider_line_temperature needs its {column}. Set it.")


def in_service_rows(net: pp.pandapowerNet, name: str, rows: Array, text: str) -> list[str]:
    if not rows.any():
        return []
    frame = net[name]
    return [f"{name} {label}: {text}" for label in frame.index[rows & frame["in_service"].values]]


def _short_circuits(net: pp.pandapowerNet) -> Iterator[str]:
    """Branches with no impedance, or with so little that the voltage across them drowns in rounding."""
    sizes = {name: _sizes(net, name) for name in ("line", "impedance", "switch") if len(net[name])}
    if all(ohm.min(initial=np.inf) >= _LEAST_OHM for _, ohm, _ in sizes.values()):
        return
    per_unit = {name: ohm / _vn_kv(net, buses) ** 2 for name, (_, ohm, buses) in sizes.items()}
    trafo = net["trafo"][net["trafo"]["in_service"]]
    largest = np.nanmax([0.0, *np.concatenate([*per_unit.values(), trafo.vk_percent / 100 / trafo.sn_mva])])
    for name, (labels, ohm, _) in sizes.items():
        for k in np.flatnonzero((ohm == 0) | ((ohm < _LEAST_OHM) & (per_unit[name] < _LEAST_SHARE * largest))):
            if ohm[k] == 0:
                parts = "r_ohm_per_km and x_ohm_per_km" if name == "line" else "rft_pu and xft_pu"
                yield f"{name} {labels[k]}: {parts} are both 0. {_FUSE}"
            else:
                yield (
                    f"{name} {labels[k]}: its impedance of {ohm[k]:.2g} ohm is so small beside the rest of the net "
                    f"that pp.runpp cannot resolve it. {'Set z_ohm to 0.' if name == 'switch' else _FUSE}"
                )


def _sizes(net: pp.pandapowerNet, name: str) -> tuple[Array, Array, Array]:
    """For the branches in use: their labels, their impedances in ohm, and a bus of each."""
    frame = net[name]
    if name == "switch":
        ohm, buses = frame["z_ohm"].values if "z_ohm" in frame else np.zeros(len(frame)), frame["bus"].values
        used = (ohm > 0) & frame["closed"].values & (frame["et"].values == "b")
    else:
        used, buses = frame["in_service"].values, frame["from_bus"].values
        if name == "line":
            per_km = np.hypot(frame["r_ohm_per_km"].values, frame["x_ohm_per_km"].values)
            ohm = per_km * frame["length_km"].values / frame["parallel"].values
        else:
            base_ohm = _vn_kv(net, buses) ** 2 / frame["sn_mva"].values
            ohm = np.hypot(frame["rft_pu"].values, frame["xft_pu"].values) * base_ohm
    return frame.index.values[used], ohm[used], buses[used]


def _vn_kv(net: pp.pandapowerNet, buses: Array) -> Array:
    """NaN for a bus that is missing, which is a fault of its own."""
    vn_kv = net["bus"]["vn_kv"]
    return vn_kv[~vn_kv.index.duplicated()].reindex(buses).values


def _missing_steps(net: pp.pandapowerNet, name: str, flag: str, position: str, table: str) -> list[str]:
    """For a position that its table lacks, pandapower takes 1 as the ratio, the angle and vk_percent alike."""
    frame = net[name]
    if not len(frame) or flag not in frame or not frame[flag].values.any():
        return []
    steps = net.get(table)
    has_steps = isinstance(steps, pd.DataFrame) and {"id_characteristic", "step"} <= set(steps)
    listed = set(zip(steps["id_characteristic"], steps["step"], strict=True)) if has_steps else set()
    wanted = frame.reindex(columns=["id_characteristic_table", position]).itertuples(index=False, name=None)
    missing = frame[flag].values & np.array([pair not in listed for pair in wanted])
    text = f"net.{table} has no row for its id_characteristic_table and {position}. Add one, or set {flag} to False."
    return in_service_rows(net, name, missing, text)
