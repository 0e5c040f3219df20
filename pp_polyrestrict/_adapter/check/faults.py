"""What is wrong with a tidy net, or not modelled, as far as its tables alone show."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp

from .. import private
from .branches import branch_faults
from .cells import REFUSED
from .keywords import MODEL_OPTIONS, option_fault
from .naming import name_rows, name_rows_in_service
from .schema import SWITCHED, TABLES

_NOT_MODELLED = {
    "svc": "FACTS devices are not modelled. Replace it by a shunt or a controllable sgen",
    "ssc": "FACTS devices are not modelled. Replace it by a controllable sgen",
    "tcsc": "FACTS devices are not modelled. Replace it by an impedance",
}


def model_options(net: pp.pandapowerNet) -> dict[str, Any]:
    """The `user_pf_options` that change the model. The others only steer pandapower's solver."""
    given = net.get("user_pf_options") or {}
    return {name: given[name] for name in MODEL_OPTIONS if name in given}


def net_faults(net: pp.pandapowerNet) -> Iterator[str]:
    """The reasons for an `InvalidNetError`."""
    yield from _missing_buses(net)
    if len(net["switch"]):
        yield from _switch_faults(net)
    yield from branch_faults(net)
    for name, value in model_options(net).items():
        if fault := option_fault(name, value):
            yield f"net.user_pf_options: {fault}"
    if len(net["load"]):
        yield from _share_faults(net)
    if len(net["motor"]):
        above_one = net["motor"]["cos_phi"].values > 1
        yield from name_rows_in_service(net, "motor", above_one, "cos_phi is above 1. Lower it.")
    if not _has_slack(net):
        yield "net.ext_grid: there is no slack. Put an ext_grid, or a gen with slack=True, in service at a live bus."


def _share_faults(net: pp.pandapowerNet) -> Iterator[str]:
    load = net["load"]
    for part in ("_p", "_q") if private.SPLIT_LOAD_SHARES else ("",):
        shares = [column for column in (f"const_z{part}_percent", f"const_i{part}_percent") if column in load]
        if shares:
            total = np.sum([load[column].values for column in shares], axis=0)
            yield from name_rows("load", load, total > 100, f"{' and '.join(shares)} add up to over 100. Lower them.")


def _has_slack(net: pp.pandapowerNet) -> bool:
    live = net["bus"].index.values[net["bus"]["in_service"].values]
    for name in ("ext_grid", "gen"):
        frame = net[name]
        slack = frame["in_service"].values & (name == "ext_grid" or frame["slack"].values)
        if any(bus in live for bus in frame["bus"].values[slack]):
            return True
    return False


def _missing_buses(net: pp.pandapowerNet) -> Iterator[str]:
    buses = net["bus"].index.values
    yield from name_rows("bus", net["bus"], buses < 0, "pandapower misreads a negative index. Use pp.reindex_buses.")
    known = set(buses.tolist())
    for name, table in TABLES.items():
        frame = net[name]
        if not len(frame.index):
            continue
        for column in table.buses:
            labels = frame[column].values.tolist()
            if known.issuperset(labels):
                continue
            for row in np.flatnonzero(~np.isin(labels, buses)):
                yield f"{name} {frame.index[row]}: {column} is {labels[row]}, but there is no such bus. Correct it."


def _switch_faults(net: pp.pandapowerNet) -> Iterator[str]:
    switch = net["switch"]
    known = np.zeros(len(switch), bool)
    for code, name in SWITCHED.items():
        own = switch["et"].values == code
        known |= own
        switched = net[name]
        if not own.any() or not switched.index.is_unique:
            continue
        row = switched.index.get_indexer(switch["element"].values)
        yield from name_rows("switch", switch, own & (row < 0), f"its element is not in net.{name}. Correct it.")
        if name != "bus" and len(switched):
            ends = np.array([switched[end].values[row] for end in TABLES[name].buses])
            at_an_end = (ends == switch["bus"].values).any(axis=0)
            astray = own & (row >= 0) & ~at_an_end & ~switch["closed"].values
            yield from name_rows("switch", switch, astray, f"its bus is not an end of its {name}. Correct it.")
    yield from name_rows("switch", switch, ~known, "et is none of 'b', 'l', 't' and 't3'. Correct it.")


def net_refusals(net: pp.pandapowerNet) -> Iterator[str]:
    """The reasons for an `UnsupportedNetError`."""
    for name, frame in private.other_elements(net):
        if len(frame.index):
            why = _NOT_MODELLED.get(name, "this kind of element is not modelled. Remove it")
            yield from name_rows(name, frame, frame[REFUSED].values, f"{why}, or take it out of service.")
    options = net.get("user_pf_options") or {}
    is_refused = {
        "distributed_slack": options.get("distributed_slack"),
        "tdpf": options.get("tdpf"),
        "ac": not options.get("ac", True),
        "mode": options.get("mode", "pf") != "pf",
        "trafo_loading": options.get("trafo_loading", "current") != "current" and _limits_a_transformer(net),
    }
    for name, refused in is_refused.items():
        if refused:
            yield f"net.user_pf_options: {name}={options[name]!r} is not modelled. Remove that option."


def _limits_a_transformer(net: pp.pandapowerNet) -> bool:
    return any(np.isfinite(net[name].get("max_loading_percent", np.nan)).any() for name in ("trafo", "trafo3w"))
