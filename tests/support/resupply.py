"""Nets to resupply, and pandapower's own word on a plan."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandapower.topology as top
from pandapower.control import DiscreteTapControl
from scipy.optimize import brentq

from .outages import variant
from .rings import CABLE, loops


def feeders(loads_mw=((1.5, 1.5, 1.5), (2.0, 1.5, 1.5), (0.5, 0.5, 0.5)), ties=((3, 4), (6, 9)), km=1.0):
    """Feeders from one slack, whose buses and lines are numbered one after the other. Line k has switch k."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1))
    for own in loads_mw:
        buses = pp.create_buses(net, len(own), 20.0, min_vm_pu=0.9, max_vm_pu=1.1).tolist()
        pp.create_lines(net, [0, *buses[:-1]], buses, km, CABLE, max_loading_percent=100.0)
        pp.create_loads(net, buses, own)
    closed = len(net.line)
    pp.create_lines(net, *zip(*ties, strict=True), km, CABLE, max_loading_percent=100.0)
    pp.create_switches(net, net.line.from_bus, net.line.index, "l", closed=net.line.index < closed)
    net.switch["controllable"] = True
    return net


def behind_a_transformer():
    net = feeders([[1.2, 1.2], [1.2, 1.2]], [(2, 4)], km=9.0)
    net.ext_grid["bus"] = high = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer(net, high, 0, "25 MVA 110/20 kV", max_loading_percent=100.0)
    net.bus["min_vm_pu"] = 0.95
    DiscreteTapControl(net, 0, 1.04, 1.06)
    return net


def lines(*elements):
    return {"line": {"index": list(elements)}}


def state_of(net, outage, operated=(), cases=None, case=None):
    state = variant(net, cases, case, "{} {}".format(*outage))
    state.switch.loc[list(operated), "closed"] = ~state.switch.closed[list(operated)]
    return state


def dark_mw(net):
    is_dark = net.load.bus.isin(top.unsupplied_buses(net)) & net.load.in_service
    return float((net.load.p_mw * net.load.scaling)[is_dark].clip(lower=0).sum())


def headroom(net, **options):
    """How far the nearest limit is, in pu or as a share. It is negative if one is broken."""
    try:
        pp.runpp(net, tolerance_mva=1e-9, max_iteration=30, numba=False, **options)
    except pp.LoadflowNotConverged:
        return -1.0
    parts = [net.res_bus.vm_pu - net.bus.min_vm_pu, net.bus.max_vm_pu - net.res_bus.vm_pu]
    for table in ("line", "trafo", "trafo3w"):
        if "max_loading_percent" in net[table]:
            parts.append(1 - net[f"res_{table}"].loading_percent / net[table].max_loading_percent)
    if "max_p_mw" in net.ext_grid:
        parts.append(net.ext_grid.max_p_mw - net.res_ext_grid.p_mw)
    if "max_q_mvar" in net.gen:
        parts.append(net.gen.max_q_mvar - net.res_gen.q_mvar)
    return np.nanmin(np.concatenate(parts))


def figures(plan):
    return round(plan.unsupplied_mw, 9), len(plan["close"]) + len(plan["open"])


def assert_sound(net, plans, cases=None, **options):
    """Each plan operates what it may, adds no loop, keeps the limits in each case, and leaves dark what it says."""
    labels = [None] if cases is None else next(iter(cases.values())).index
    for outage, plan in plans.iterrows():
        assert not net.switch.closed[list(plan["close"])].any()
        assert net.switch.closed[list(plan["open"])].all()
        operated = [*plan["close"], *plan["open"]]
        assert net.switch.controllable[operated].all()
        states = [state_of(net, outage, operated, cases, label) for label in labels]
        assert loops(states[0]) <= loops(net)
        assert min(headroom(state, **options) for state in states) > -1e-7
        assert np.isclose(plan.unsupplied_mw, max(map(dark_mw, states)), atol=1e-9)


def all_states(net, outage, most):
    """The dark load, the number of operations and the net, for each state that adds no loop. The best comes first."""
    state = state_of(net, outage)
    present = state.switch.closed.copy()
    on_loops = loops(net)
    found = []
    for count in range(most + 1):
        for operated in itertools.combinations(net.switch.index[net.switch.controllable], count):
            state.switch["closed"] = present ^ present.index.isin(operated)
            found.append((round(dark_mw(state), 9), count, state.switch.closed.copy()))
    for dark, count, closed in sorted(found, key=lambda row: row[:2]):
        state.switch["closed"] = closed
        if loops(state) <= on_loops:
            yield dark, count, copy.deepcopy(state)


def best_figures(net, outage, most, **options):
    return next(
        (dark, count) for dark, count, state in all_states(net, outage, most) if headroom(state, **options) >= 0
    )


def most_at(net, bus, create=pp.create_load, **options):
    """The power at which a new unit reaches the first limit."""
    net = copy.deepcopy(net)
    unit = create(net, bus, 0.0)
    table = net.load if create is pp.create_load else net.sgen

    def left(p_mw):
        table.loc[unit, "p_mw"] = p_mw
        return headroom(net, **options)

    return brentq(left, 0.0, 10.0, xtol=1e-4) if left(0.0) > 0 else 0.0
