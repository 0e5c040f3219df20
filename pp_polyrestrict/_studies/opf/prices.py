"""What the multipliers of an answer say: the price of each limit that binds, and of demand at each bus."""

import numpy as np
import pandas as pd

from ..._adapter import Reading, held_voltage_limits, limit_table
from ..._equations.interface import Point
from ..._model.arrays import Complexes
from ..._proofs import proved_excess
from ..._search.run import Prices
from ..._search.sensitivity import lagrangian_gradient
from ..pipeline.summary import BINDING


def binding_table(reading: Reading, answer: Point, prices: Prices | None) -> pd.DataFrame:
    """The limits that bind, the dearest first. Their prices are NaN if the search gave none."""
    limits = reading.problem.limits
    excess = proved_excess(answer)
    row_prices = np.full(len(limits), np.nan) if prices is None else prices.rows
    table = limit_table(limits, np.flatnonzero(excess > -BINDING), excess, row_prices, answer.y)
    if reading.voltage.controllable.any():
        held = _binding_held_voltages(reading, answer, prices)
        if len(held):
            table = pd.concat([table, held]) if len(table) else held
    dearest_first = np.argsort(-table["price"].to_numpy(), kind="stable")
    return table.take(dearest_first).reset_index(drop=True)


def _binding_held_voltages(reading: Reading, answer: Point, prices: Prices | None) -> pd.DataFrame:
    """A voltage that is a set-point has its limits as bounds on u, and so no row among the problem's limits."""
    quantities = reading.problem.quantities
    limits = held_voltage_limits(reading.voltage, quantities)
    excess = limits.excess(answer.y)
    row_prices = np.full(len(limits), np.nan)
    if prices is not None:
        # The multiplier of a bound is what is left of the Lagrangian's gradient. Each row has one entry.
        on_setpoints = limits.C[:, quantities.u]
        gradient = answer.gradient(lagrangian_gradient(answer, prices))[on_setpoints.indices]
        row_prices = np.maximum(-gradient / on_setpoints.data, 0.0)
    return limit_table(limits, np.flatnonzero(excess > -BINDING), excess, row_prices)


def marginal_costs(answer: Point, prices: Prices | None) -> Complexes:
    """The cost of a further unit of balanced demand at each bus, as dP + i dQ. NaN if the search gave no prices."""
    network = answer.problem.network
    if prices is None:
        return np.full(len(network), complex(np.nan, np.nan))
    by_port, _ = answer.sensitivities(lagrangian_gradient(answer, prices))
    return network.by_phase(by_port).mean(axis=0)
