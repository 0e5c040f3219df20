"""What is wrong with a tidy net, or not modelled, as far as its tables alone show."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from .. import private
from .branches import branch_faults, in_service_rows
from .cells import REFUSED
from .keywords import MODEL_OPTIONS, option_fault
from .schema import SWITCHED, TABLES, UNIT_TABLES

_NOT_MODELLED = {
    "svc": "FACTS devices are not modelled. Replace it by a shunt or a controllable sgen",
    "ssc": "FACTS devices are not modelled. Replace it by a controllable sgen",
    "tcsc": "FACTS devices are not modelled. Replace it by an impedance",
}


def name_rows(name: str, frame: pd.DataFrame, rows: Any, text: str) -> list[str]:
    return [f"{name} {label}: {text}" for label in frame.index[np.asarray(rows)]] if np.any(rows) else []


def model_options(net: pp.pandapowerNet) -> dict[str, Any]:
    """The `user_pf_options` that change the model. The others only steer pandapower's solver."""
    given = net.get("user_pf_options") or {}
    return {name: given[name] for name in MODEL_OPTIONS if name in given}


def invalid(net: pp.pandapowerNet) -> Iterator[str]:
    yield from _references(net)
    yield from branch_faults(net)
    for name, value in model_options(net).items():
        if fault := option_fault(name, value):
            yield f"net.user_pf_options: {fault}"
    load = net["load"]
    for part in ("_p", "_q") if private.SPLIT_LOAD_SHARES else ("",):
        shares = [column for kind in "zi" if (column := f"const_{kind}{part}_percent") in load]
        if shares and len(load):
            total = np.sum([load[column].values for column in shares], axis=0)
            yield from name_rows("load", load, total > 100, f"{' and '.join(shares)} add up to over 100. Lower them.")
    if len(motor := net["motor"]):
        yield from in_service_rows(net, "motor", motor["cos_phi"].values > 1, "cos_phi is above 1. Lower it.")
    if not _has_slack(net):
        yield "net.ext_grid: there is no slack. Put an ext_grid, or a gen with slack=True, in service at a live bus."


def _has_slack(net: pp.pandapowerNet) -> bool:
    live = net["bus"].index.values[net["bus"]["in_service"].values]
    for name in ("ext_grid", "gen"):
        frame = net[name]
        slack = frame["in_service"].values & (name == "ext_grid" or frame["slack"].values)
        if any(bus in live for bus in frame["bus"].values[slack]):
            return True
    return False


def _references(net: pp.pandapowerNet) -> Iterator[str]:
    buses = net["bus"].index.values
    yield from name_rows("bus", net["bus"], buses < 0, "pandapower misreads a negative index. Use pp.reindex_buses.")
    known = set(buses.tolist())
    for name, table in TABLES.items():
        frame = net[name]
        for column in table.buses if len(frame.index) else ():
            labels = frame[column].values.tolist()
            for row in () if known.issuperset(labels) else np.flatnonzero(~np.isin(labels, buses)):
                yield f"{name} {frame.index[row]}: {column} is {labels[row]}, but there is no such bus. Correct it."
    if len(net["switch"]):
        yield from _switches(net)


def _switches(net: pp.pandapowerNet) -> Iterator[str]:
    switch = net["switch"]
    et, element, bus = (switch[column].values for column in ("et", "element", "bus"))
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
                at_end = np.any([net[name][end].values[position] == bus for end in TABLES[name].buses], axis=0)
                astray = rows & (position >= 0) & ~at_end & ~switch["closed"].values
                yield from name_rows("switch", switch, astray, f"its bus is not an end of its {name}. Correct it.")
    yield from name_rows("switch", switch, ~known, "et is none of 'b', 'l', 't' and 't3'. Correct it.")


def unsupported(net: pp.pandapowerNet) -> Iterator[str]:
    for name, frame in private.other_elements(net):
        if len(frame.index):
            why = _NOT_MODELLED.get(name, "this kind of element is not modelled. Remove it")
            yield from name_rows(name, frame, frame[REFUSED].values, f"{why}, or take it out of service.")
    options = net.get("user_pf_options") or {}
    clips_q = bool(options.get("enforce_q_lims"))
    for name in UNIT_TABLES:
        frame = net[name]
        if name in ("sgen", "gen") and len(frame.index) and frame["reactive_capability_curve"].values.any():
            rows = frame.reactive_capability_curve & frame.in_service & (frame.controllable | clips_q)
            # SimBench sets the flag on gens that have no curve, and pandapower then takes their plain limits.
            rows &= (
                frame["id_q_capability_characteristic"].notna() if "id_q_capability_characteristic" in frame else False
            )
            text = "a reactive capability curve is not modelled. Set reactive_capability_curve to False and give "
            yield from name_rows(
                name, frame, rows, text + "min_q_mvar and max_q_mvar, or sn_mva with enforce_sn_mva=True."
            )
    refused = [name for name in ("distributed_slack", "tdpf") if options.get(name)]
    refused += [name for name, usual in (("ac", True), ("mode", "pf")) if options.get(name, usual) != usual]
    if options.get("trafo_loading", "current") != "current" and any(
        "max_loading_percent" in net[t] and np.isfinite(net[t].max_loading_percent).any() for t in ("trafo", "trafo3w")
    ):
        refused.append("trafo_loading")
    for name in refused:
        yield f"net.user_pf_options: {name}={options[name]!r} is not modelled. Remove that option."
