"""Seeded meshed nets with regulators, Q(U) curves and gens at their limits, and their true resting states."""

from dataclasses import replace

import numpy as np
import pandapower as pp
from pandapower.control import ContinuousTapControl, DiscreteTapControl

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._proofs import SetpointBox

from .circuits import limit_rows
from .regulated_trees import SUBSTATIONS, q_of_u, regulated_tree

RINGS = (*SUBSTATIONS, "two_substations", "gen")


def regulated_ring(seed, kind, band=0.0, slope=0.03, model=q_of_u):
    """A regulated tree with a line that closes a ring, and perhaps a second substation or a gen with little Q."""
    net = regulated_tree(seed, kind if kind in SUBSTATIONS else "single", band, slope, model)
    last = net.sgen.bus.iat[-1]
    pp.create_line_from_parameters(net, 1, last, 1.0, 3.0, 4.0, 300.0, 0.3, max_loading_percent=100.0)
    if kind == "two_substations":
        net.trafo.loc[1] = net.trafo.loc[0]
        net.trafo.loc[1, "lv_bus"] = last - 2
        if band:
            DiscreteTapControl(net, 1, 1.02 - band / 2, 1.02 + band / 2)
        else:
            ContinuousTapControl(net, 1, 1.02, tol=1e-10)
    if kind == "gen":
        most = [0.3, 3.0, 1.0][seed % 3]
        pp.create_gen(net, last - 2, 0.5, 1.025, min_q_mvar=-most, max_q_mvar=most, controllable=False)
    return net


def read_ring(net):
    return read_net(net, Purpose(costs=False, holding="always"), {"run_control": True, "enforce_q_lims": True})


def solve(reading):
    """The power flow with each controllable plant at 2 MW."""
    problem = reading.problem
    layout = problem.units.layout
    u = problem.units.idle((problem.units.lower + problem.units.upper) / 2)
    u[layout.p] = 2.0 / problem.network.base_mva
    return reading.formulation.power_flow(u)


def box_of(point, half_width_mw):
    """Each controllable plant's P moves this far either way."""
    units = point.problem.units
    ends = np.full(len(units), half_width_mw / point.problem.network.base_mva)
    return SetpointBox(point.u, units.directions(units.layout.p), -ends, ends)


def samples(point, box=None, levels=5):
    """A column of u for each point of a grid over the box and the bands."""
    spread = point.problem.voltage_spread
    moves = np.diag(spread)[:, spread > 0]
    if box is not None:
        moves = np.hstack([moves, box.directions.toarray() * box.half_width])
    grid = np.meshgrid(*[np.linspace(-1, 1, levels)] * moves.shape[1])
    return point.u[:, None] + moves @ np.reshape(grid, (moves.shape[1], -1))


def at_its_limits(point, u, inside=1e-7):
    """Equations whose limits lie just inside the extremes of each quantity over these u, and how far each row moves."""
    problem = point.problem
    at = problem.quantities
    _, y = point.formulation.power_flows(u, None, point)
    rows = np.eye(at.size)[: at.measured] / np.maximum(np.abs(y[: at.measured]).max(axis=1), 1e-6)[:, None]
    C = np.vstack([rows, -rows[np.r_[at.v, at.P, at.Q]]])
    values = C @ y
    limits = limit_rows(C, values.max(axis=1) - inside)
    return point.formulation.under(replace(problem, limits=limits)), np.ptp(values, axis=1)
