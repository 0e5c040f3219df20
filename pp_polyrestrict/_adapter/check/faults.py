"""What is wrong with a tidy net, or not modelled, as far as its tables alone show."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._model.arrays import Array
from .. import private
from .schema import LOAD_SHARES, SWITCHED, TABLES, UNIT_TABLES

_MODEL_OPTIONS = (
    "calculate_voltage_angles",
    "trafo_model",
    "trafo_loading",
    "trafo3w_losses",
    "switch_rx_ratio",
    "neglect_open_switch_branches",
    "consider_line_temperature",
    "voltage_depend_loads",
    "enforce_p_lims",
    "enforce_q_lims",
)
_HOLDS_VOLTAGE = "it holds a bus at a fixed voltage, which only a slack may do"
_NOT_MODELLED = {
    "xward": f"{_HOLDS_VOLTAGE}. Replace it by a ward",
    "dcline": f"{_HOLDS_VOLTAGE}. Replace it by a load and an sgen",
    "svc": "FACTS devices are not modelled. Replace it by a shunt or a controllable sgen",
    "ssc": "FACTS devices are not modelled. Replace it by a controllable sgen",
    "tcsc": "FACTS devices are not modelled. Replace it by an impedance",
}


def name_rows(name: str, frame: pd.DataFrame, rows: Any, text: str) -> list[str]:
    return [f"{name} {label}: {text}" for label in frame.index[np.asarray(rows)]] if np.any(rows) else []


def model_options(net: pp.pandapowerNet) -> dict[str, Any]:
    """The `user_pf_options` that change the model. The others only steer pandapower's solver."""
    given = net.get("user_pf_options") or {}
    return {name: given[name] for name in _MODEL_OPTIONS if name in given}


def invalid(net: pp.pandapowerNet) -> Iterator[str]:
    yield from _references(net)
    yield from _impedances(net)
    load = net.load
    for part in ("", "_p", "_q"):
        shares = [column for column in LOAD_SHARES if column in load and column[7:] == f"{part}_percent"]
        if shares:
            total = load[shares[0]].to_numpy() + load[shares[-1]].to_numpy()
            yield from name_rows("load", load, total > 100, f"{' and '.join(shares)} add up to over 100. Lower them.")
    yield from name_rows("motor", net.motor, net.motor.cos_phi.to_numpy() > 1, "cos_phi is above 1. Lower it.")
    live_buses = net.bus.index[net.bus.in_service.to_numpy()]
    slacks = (
        net.ext_grid.bus.to_numpy()[net.ext_grid.in_service],
        net.gen.bus.to_numpy()[net.gen.in_service & net.gen.slack],
    )
    if not np.isin(np.concatenate(slacks), live_buses).any():
        yield "net.ext_grid: there is no slack. Put an ext_grid, or a gen with slack=True, in service at a live bus."


def _references(net: pp.pandapowerNet) -> Iterator[str]:
    buses = net.bus.index.to_numpy()
    yield from name_rows("bus", net.bus, buses < 0, "pandapower misreads a negative index. Use pp.reindex_buses.")
    for name, table in TABLES.items():
        for column in table.buses if len(net[name]) else ():
            labels = net[name][column].to_numpy()
            for row in np.flatnonzero(~np.isin(labels, buses)):
                yield f"{name} {net[name].index[row]}: {column} is {labels[row]}, but there is no such bus. Correct it."
    switch = net.switch
    et, element, bus = (switch[column].to_numpy() for column in ("et", "element", "bus"))
    known = np.zeros(len(switch), bool)
    for code, name in SWITCHED.items():
        rows = et == code
        known |= rows
        if rows.any() and net[name].index.is_unique:
            position = net[name].index.get_indexer(element)
            yield from name_rows(
                "switch", switch, rows & (position < 0), f"its element is not in net.{name}. Correct it."
            )
            if name != "bus" and len(net[name]):
                at_end = np.any([net[name][end].to_numpy()[position] == bus for end in TABLES[name].buses], axis=0)
                astray = rows & (position >= 0) & ~at_end & ~switch.closed.to_numpy()
                yield from name_rows("switch", switch, astray, f"its bus is not an end of its {name}. Correct it.")
    yield from name_rows("switch", switch, ~known, "et is none of 'b', 'l', 't' and 't3'. Correct it.")


def _impedances(net: pp.pandapowerNet) -> Iterator[str]:
    def rows(name: str, test: Array, text: str) -> list[str]:
        return name_rows(name, net[name], test & net[name].in_service.to_numpy(), text)

    for name, r, x in (("line", "r_ohm_per_km", "x_ohm_per_km"), ("impedance", "rft_pu", "xft_pu")):
        zero = (net[name][r].to_numpy() == 0) & (net[name][x].to_numpy() == 0)
        yield from rows(name, zero, f"{r} and {x} are both 0. Replace it by a closed bus-bus switch.")
    for name, side in (("trafo", ""), ("trafo3w", "_hv"), ("trafo3w", "_mv"), ("trafo3w", "_lv")):
        if len(net[name]):
            vk, vkr = (np.abs(net[name][f"{part}{side}_percent"].to_numpy()) for part in ("vk", "vkr"))
            text = f"vk{side}_percent is 0 or below vkr{side}_percent. Correct them."
            yield from rows(name, (vk == 0) | (vk < vkr), text)


def unsupported(net: pp.pandapowerNet) -> Iterator[str]:
    for name, frame in private.other_elements(net):
        why = _NOT_MODELLED.get(name, "this kind of element is not modelled. Remove it")
        yield from name_rows(name, frame, frame.in_service.to_numpy(), f"{why}, or take it out of service.")
    options = net.get("user_pf_options") or {}
    clips_q = bool(options.get("enforce_q_lims"))
    for name in UNIT_TABLES:
        frame = net[name]
        if "reactive_capability_curve" in TABLES[name].flags and frame.reactive_capability_curve.any():
            rows = frame.reactive_capability_curve & frame.in_service & (frame.controllable | clips_q)
            text = "a reactive capability curve is not modelled. Set reactive_capability_curve to False and give "
            yield from name_rows(
                name, frame, rows, text + "min_q_mvar and max_q_mvar, or sn_mva with enforce_sn_mva=True."
            )
    refused = [name for name in ("distributed_slack", "tdpf") if options.get(name)]
    refused += [name for name, usual in (("ac", True), ("mode", "pf")) if options.get(name, usual) != usual]
    limited = any(
        "max_loading_percent" in net[t] and np.isfinite(net[t].max_loading_percent).any() for t in ("trafo", "trafo3w")
    )
    if options.get("trafo_loading", "current") != "current" and limited:
        refused.append("trafo_loading")
    for name in refused:
        yield f"net.user_pf_options: {name}={options[name]!r} is not modelled. Remove that option."
