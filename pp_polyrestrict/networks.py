"""The nets of the paper, ready for its studies. All are on a base of 1 MVA, so MW are per unit too.

Example:
    >>> import pp_polyrestrict as pr
    >>> pr.networks.three_node().sn_mva
    1.0
"""

import math
from collections.abc import Sequence
from typing import Literal

import pandapower as pp

from ._studies.pipeline.options import check_choice

__all__ = ["sce47", "sce47_peak", "three_node", "two_node"]

_Objective = Literal["max", "min"]

# Table I of L. Gan, N. Li, U. Topcu and S. H. Low, "Exact convex relaxation of optimal power flow in radial networks",
# IEEE Transactions on Automatic Control 60(1), 2015, as read in public transcriptions and not in the printed paper.
# fmt: off
_SCE47_LINES_OHM = (
    (1, 2, 0.259, 0.808), (2, 3, 0.031, 0.092), (3, 4, 0.046, 0.092), (4, 5, 0.107, 0.183),
    (5, 6, 0.015, 0.031), (6, 7, 0.031, 0.046), (7, 8, 0.015, 0.015), (8, 9, 0.031, 0.031),
    (9, 10, 0.015, 0.015), (10, 11, 0.107, 0.076), (11, 12, 0.076, 0.046), (2, 13, 0.0, 0.0),
    (3, 14, 0.092, 0.031), (3, 15, 0.214, 0.046), (15, 16, 0.107, 0.015), (16, 17, 0.0, 0.0),
    (15, 18, 0.046, 0.015), (18, 19, 0.0, 0.0), (4, 20, 0.336, 0.061), (20, 21, 0.122, 0.092),
    (21, 22, 0.198, 0.046), (22, 23, 0.0, 0.0), (21, 24, 0.0, 0.0), (20, 25, 0.214, 0.046),
    (5, 26, 0.061, 0.015), (6, 27, 0.168, 0.061), (27, 28, 0.107, 0.031), (28, 29, 0.107, 0.031),
    (29, 30, 0.061, 0.015), (27, 31, 0.046, 0.015), (7, 32, 0.076, 0.015), (32, 33, 0.046, 0.015),
    (33, 34, 0.031, 0.01), (8, 35, 0.076, 0.015), (35, 36, 0.076, 0.015), (35, 37, 0.076, 0.046),
    (35, 38, 0.107, 0.015), (8, 39, 0.244, 0.046), (8, 40, 0.046, 0.015), (8, 41, 0.107, 0.031),
    (9, 42, 0.153, 0.046), (42, 43, 0.061, 0.015), (43, 44, 0.061, 0.015), (43, 45, 0.061, 0.015),
    (10, 46, 0.229, 0.122), (11, 47, 0.031, 0.015),
)
_SCE47_PEAK_MVA = {
    1: 30.0, 11: 0.67, 12: 0.45, 14: 0.89, 16: 0.07, 18: 0.67, 21: 0.45, 22: 2.23, 25: 0.45, 26: 0.2, 28: 0.13,
    29: 0.13, 30: 0.2, 31: 0.07, 32: 0.13, 33: 0.27, 34: 0.2, 36: 0.27, 38: 0.45, 39: 1.34, 40: 0.13, 41: 0.67,
    42: 0.13, 44: 0.45, 45: 0.2, 46: 0.45,
}
# fmt: on
_SCE47_PV_MW = {13: 1.5, 17: 0.4, 19: 1.5, 23: 1.0, 24: 2.0}
_SCE47_CAPACITORS_MVAR = {1: 6.0, 3: 1.2, 37: 1.8, 47: 1.8}
_SCE47_KV = 12.35
_SCE47_POWER_FACTOR = 0.9  # of the peak loads
_SCE47_BUSES = range(2, 48)  # without the slack
_PAPER_PV_PU = 0.01  # the most that the paper lets each PV bus generate
_THREE_NODE_LOAD_PU = 35.0  # the paper's bound on each load, in either direction
_NO_RATING_KA = 100.0  # the sources give no ratings, and with no max_loading_percent this one limits nothing


def two_node(*, delta: float = 0.1, flexible: bool = False) -> pp.pandapowerNet:
    """One line of 0.7 + 0.1i pu, to a generator of 0.1 + 0.01i pu. The cost is the active power from the grid.

    Args:
        delta: The voltage limits are 1 - delta and 1 + delta.
        flexible: Let the generator go down to zero, and not just stay where it is.

    Example:
        >>> import pp_polyrestrict as pr
        >>> round(pr.runopp(pr.networks.two_node()).cost, 4)
        -0.0938
    """
    net = _feeder("two nodes", [(0, 1, 0.7, 0.1)], 1.0, delta)
    lowest = {"min_p_mw": 0.0, "min_q_mvar": 0.0} if flexible else {"min_p_mw": 0.1, "min_q_mvar": 0.01}
    pp.create_sgen(net, 1, p_mw=0.1, q_mvar=0.01, controllable=True, max_p_mw=0.1, max_q_mvar=0.01, **lowest)
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=1.0)
    return net


def three_node(
    objective: _Objective = "max", *, r01: float = 0.01, r12: float = 0.01, x: float = 0.001, delta: float = 0.1
) -> pp.pandapowerNet:
    """Two lines in a row, with a load from -35 to 35 pu at each bus, at unity power factor and starting at zero.

    Args:
        objective: Whether the total active load is to be the largest or the smallest. The cost is minus that total
            for "max", and the total itself for "min".
        r01, r12, x: The lines' resistances, and the reactance of each, in pu.
        delta: The voltage limits are 1 - delta and 1 + delta.

    Example:
        >>> import pp_polyrestrict as pr
        >>> round(pr.runopp(pr.networks.three_node("min")).cost, 1)
        -15.0
    """
    net = _feeder("three nodes", [(0, 1, r01, x), (1, 2, r12, x)], 1.0, delta)
    _add_loads(net, dict.fromkeys((1, 2), (-_THREE_NODE_LOAD_PU, _THREE_NODE_LOAD_PU)), objective)
    return net


def sce47(
    objective: _Objective = "max",
    *,
    bound: float = 0.01,
    scaling: Literal["ohm_as_pu", "physical"] = "ohm_as_pu",
    delta: float = 0.1,
) -> pp.pandapowerNet:
    """The 47-bus feeder of Southern California Edison (Gan, Li, Topcu and Low, 2015), set up as in the paper.

    Buses count from 1 as in that source. The five PV buses generate up to 0.01 pu. Every other one has a load from
    -bound to bound. Lines with no impedance are closed bus-bus switches.

    Args:
        objective: As for `three_node`.
        bound: In pu.
        scaling: "ohm_as_pu" takes the source's ohms as per unit, which makes the voltage limits bind. With "physical"
            they are ohms at 12.35 kV, and no limit binds at the paper's bounds.
        delta: The voltage limits are 1 - delta and 1 + delta.

    Example:
        >>> import pp_polyrestrict as pr
        >>> net = pr.networks.sce47()
        >>> len(net.bus), len(net.load)
        (47, 46)
    """
    check_choice("scaling", scaling, ("ohm_as_pu", "physical"))
    net = _feeder("SCE-47", _SCE47_LINES_OHM, _SCE47_KV if scaling == "physical" else 1.0, delta)
    ranges = dict.fromkeys(_SCE47_BUSES, (-bound, bound))
    ranges.update(dict.fromkeys(_SCE47_PV_MW, (-_PAPER_PV_PU, 0.0)))
    _add_loads(net, ranges, objective)
    return net


def sce47_peak(*, capacitors: bool = True) -> pp.pandapowerNet:
    """The same feeder with the source's own data: peak load at a power factor of 0.9, and controllable PV at zero.

    Example:
        >>> import pp_polyrestrict as pr
        >>> pr.networks.sce47_peak().sgen.max_p_mw.tolist()
        [1.5, 0.4, 1.5, 1.0, 2.0]
    """
    net = _feeder("SCE-47 at peak load", _SCE47_LINES_OHM, _SCE47_KV, 0.1)
    for bus, mva in _SCE47_PEAK_MVA.items():
        pp.create_load(net, bus, p_mw=_SCE47_POWER_FACTOR * mva, q_mvar=math.sqrt(1 - _SCE47_POWER_FACTOR**2) * mva)
    for bus, mw in _SCE47_PV_MW.items():
        limits = {"min_p_mw": 0.0, "max_p_mw": mw, "min_q_mvar": -mw, "max_q_mvar": mw}
        pp.create_sgen(net, bus, p_mw=0.0, sn_mva=mw, controllable=True, **limits)
    for bus, mvar in _SCE47_CAPACITORS_MVAR.items():
        pp.create_shunt(net, bus, q_mvar=-mvar, in_service=capacitors)
    return net


def _feeder(name: str, lines: Sequence[tuple[int, int, float, float]], vn_kv: float, delta: float) -> pp.pandapowerNet:
    net = pp.create_empty_network(name=name, sn_mva=1.0)
    buses = sorted({bus for line in lines for bus in line[:2]})
    pp.create_buses(net, len(buses), vn_kv, index=buses, min_vm_pu=1 - delta, max_vm_pu=1 + delta)
    pp.create_ext_grid(net, buses[0])
    starts, ends, r, x = zip(*(line for line in lines if any(line[2:])), strict=True)
    pp.create_lines_from_parameters(net, list(starts), list(ends), 1.0, list(r), list(x), 0.0, max_i_ka=_NO_RATING_KA)
    for start, end, *impedance in lines:
        if not any(impedance):
            pp.create_switch(net, start, end, "b")
    return net


def _add_loads(net: pp.pandapowerNet, ranges: dict[int, tuple[float, float]], objective: str) -> None:
    check_choice("objective", objective, ("max", "min"))
    low, high = zip(*ranges.values(), strict=True)
    limits = {"min_p_mw": list(low), "max_p_mw": list(high), "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    loads = pp.create_loads(net, list(ranges), p_mw=0.0, controllable=True, **limits)
    pp.create_poly_costs(net, loads, "load", cp1_eur_per_mw=-1.0 if objective == "max" else 1.0)
