"""What the multipliers of an answer say: the price of each limit that binds, and of demand at each bus."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._adapter import held_voltage_limits, labelled, limit_table
from ..._equations.interface import Point
from ..._model.arrays import Complexes
from ..._proofs import proved_excess
from ..._search.run import Prices
from ..._search.sensitivity import lagrangian_gradient
from ..pipeline.summary import BINDING
from ..secure.members import Members


def binding_table(members: Members, answer: Point, prices: Prices | None) -> pd.DataFrame:
    """The limits that bind, the dearest first. Their prices are NaN if the search gave none."""
    excess = proved_excess(answer)
    row_prices = np.full(len(excess), np.nan) if prices is None else prices.rows
    table = members.limit_table(np.flatnonzero(excess > -BINDING), excess, row_prices, answer.y)
    if members.first.voltage.controllable.any():
        parts = [part for part in (table, *_binding_held_voltages(members, answer, prices)) if len(part)]
        table = pd.concat(parts) if parts else table
    dearest_first = np.argsort(-table["price"].to_numpy(), kind="stable")
    return table.take(dearest_first).reset_index(drop=True)


def _binding_held_voltages(members: Members, answer: Point, prices: Prices | None) -> Iterator[pd.DataFrame]:
    """A voltage that is a set-point has its limits as bounds on u, and so no row among the problem's limits.

    Each bound is named after the first member in which it binds.
    """
    # The multiplier of a bound is what is left of the Lagrangian's gradient.
    gradient = np.full(len(answer.u), np.nan)
    if prices is not None:
        gradient = answer.gradient(lagrangian_gradient(answer, prices))
    is_named = np.zeros((2, len(answer.u)), bool)  # for each lower and each upper bound
    for member, reading in enumerate(members.readings):
        quantities = reading.problem.quantities
        limits = held_voltage_limits(reading.voltage, quantities)
        excess = limits.excess(members.quantities_of(member, answer))
        on_setpoints = limits.C[:, quantities.u]  # each row has one entry
        entries = members.stack.u_entries[member][on_setpoints.indices]
        end = (on_setpoints.data > 0).astype(int)
        rows = np.flatnonzero((excess > -BINDING) & ~is_named[end, entries])
        is_named[end[rows], entries[rows]] = True
        row_prices = np.maximum(-gradient[entries] / on_setpoints.data, 0.0)
        yield labelled(limit_table(limits, rows, excess, row_prices), reading.labels)


def marginal_costs(members: Members, answer: Point, prices: Prices | None) -> Complexes:
    """The cost of a further unit of balanced demand at each node of the first member, as dP + i dQ.

    That demand is there in every situation. The costs are NaN if the search gave no prices.
    """
    first = members.first
    if prices is None:
        return np.full(len(first.problem.network), complex(np.nan, np.nan))
    by_port, _ = answer.sensitivities(lagrangian_gradient(answer, prices))
    by_node = answer.problem.network.by_phase(by_port).mean(axis=0)
    if len(members) == 1:
        return by_node

    first_node = first.source.grid.bus_node
    total = np.zeros(len(first.problem.network), complex)
    for member, reading in enumerate(members.readings):
        node = reading.source.grid.bus_node
        is_supplied = node >= 0
        own = np.zeros(len(total), complex)
        own[first_node[is_supplied]] = by_node[members.stack.islands.buses[member][node[is_supplied]]]
        total += own
    return total
