"""Write an answer's results into the user's net, or clear those of a call that failed."""

import contextlib

import numpy as np
import pandapower as pp

from ..._model.arrays import Complexes
from .. import private
from ..read.reading import Reading


def clear_results(net: pp.pandapowerNet, three_phase: bool = False) -> None:
    """This leaves nothing that could pass for the result of a call that failed."""
    if not isinstance(net, pp.pandapowerNet):
        return
    net["converged"] = False
    net["OPF_converged"] = False
    net.pop("res_cost", None)
    with contextlib.suppress(KeyError, AttributeError, TypeError):  # a table is missing, as the error will say
        private.blank_results(net, three_phase)
        if three_phase:
            _blank_balanced_results(net)


def write_results(
    net: pp.pandapowerNet, reading: Reading, solved: pp.pandapowerNet, cost: float, marginal: Complexes
) -> None:
    """This copies the results of `solved`. `marginal` is the cost per unit of demand at each node, as dP + i dQ."""
    for name, table in solved.items():
        is_old = table is net.get(name) or table is reading.columns.net.get(name)
        if name.startswith("res_") and not is_old:
            net[name] = table
    three_phase = reading.source.purpose.three_phase
    if three_phase:
        _blank_balanced_results(net)
    node = reading.source.grid.bus_node
    per_mva = np.where(node >= 0, marginal[node], complex(np.nan, np.nan)) / reading.problem.network.base_mva
    res_bus = net["res_bus_3ph" if three_phase else "res_bus"]
    res_bus["lam_p"] = per_mva.real
    res_bus["lam_q"] = per_mva.imag
    net["res_cost"] = cost
    # pp.runopp leaves the flags so.
    net["converged"] = False
    net["OPF_converged"] = True


def _blank_balanced_results(net: pp.pandapowerNet) -> None:
    """After a three-phase study, older balanced results would pass for its answer."""
    if len(net.res_bus):
        private.blank_results(net)
