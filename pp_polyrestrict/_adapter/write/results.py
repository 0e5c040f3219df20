"""Everything that writes to the user's net."""

import contextlib

import numpy as np
import pandapower as pp
import pandas as pd

from ..._errors import OptionError
from ..._model.arrays import Array
from .. import private
from ..check.cells import flag
from ..read.reading import Reading


def clear_results(net: pp.pandapowerNet) -> None:
    """Leave nothing that could pass for the result of a call that failed."""
    if isinstance(net, pp.pandapowerNet):
        net["converged"] = net["OPF_converged"] = False
        net.pop("res_cost", None)
        with contextlib.suppress(KeyError, AttributeError, TypeError):  # a table is missing, as the error will say
            private.blank_results(net)


def write_results(
    net: pp.pandapowerNet, reading: Reading, solved: pp.pandapowerNet, cost: float, marginal: Array
) -> None:
    """Copy the results of `solved`. `marginal` is the cost per unit of the right-hand side of each equation."""
    for name, table in solved.items():
        if name.startswith("res_") and table is not net.get(name) and table is not reading.columns.net.get(name):
            net[name] = table
    per_mw = marginal.reshape(4, -1) / reading.problem.feeder.base_mva
    for column, values in zip(("lam_p", "lam_q"), per_mw, strict=False):
        net.res_bus[column] = np.append(values, np.nan)[reading.source.grid.bus_node]
    net["res_cost"] = cost
    net["converged"], net["OPF_converged"] = False, True  # as pp.runopp leaves them


def apply_setpoints(net: pp.pandapowerNet, setpoints: pd.DataFrame) -> None:
    """Write set-points into the input tables, in the columns that `pp.runpp` reads."""
    missing = [f"{et} {element}" for et, element in setpoints.index if element not in net[et].index]
    if missing:
        raise OptionError(f"This net has no {', '.join(missing[:10])}. Pass the net that was solved, or a copy of it.")
    for et, rows in setpoints.groupby(level="et"):
        table, rows = net[et], rows.droplevel("et").assign(scaling=1.0)
        names = {"ext_grid": ["vm_pu"], "gen": ["p_mw", "vm_pu", "scaling"]}.get(str(et), ["p_mw", "q_mvar", "scaling"])
        for name in names:
            values = rows[name].dropna()
            if name != "vm_pu" and "slack" in table:
                values = values[[flag(cell) != 1 for cell in table.slack[values.index]]]
            if table[name].dtype != object:
                table[name] = table[name].astype(float)
            table.loc[values.index, name] = values
