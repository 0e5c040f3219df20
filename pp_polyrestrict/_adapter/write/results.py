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

# The columns of a set-point table that `pp.runpp` does not read, since they follow from the others.
_FOLLOWING = {
    "ext_grid": ("p_mw", "q_mvar"),
    "gen": ("q_mvar",),
    "dcline": ("q_from_mvar", "q_to_mvar"),
}


def clear_results(net: pp.pandapowerNet, three_phase: bool = False) -> None:
    """Leave nothing that could pass for the result of a call that failed."""
    if isinstance(net, pp.pandapowerNet):
        net["converged"] = net["OPF_converged"] = False
        net.pop("res_cost", None)
        with contextlib.suppress(KeyError, AttributeError, TypeError):  # a table is missing, as the error will say
            private.blank_results(net, three_phase)
            if three_phase and len(net.res_bus):
                private.blank_results(net)


def write_results(
    net: pp.pandapowerNet, reading: Reading, solved: pp.pandapowerNet, cost: float, marginal: Array
) -> None:
    """Copy the results of `solved`. `marginal` is the cost per unit of demand at each bus, as dP + i dQ."""
    for name, table in solved.items():
        if name.startswith("res_") and table is not net.get(name) and table is not reading.columns.net.get(name):
            net[name] = table
    three_phase = reading.source.purpose.three_phase
    if three_phase and len(net.res_bus):  # beside OPF_converged, older balanced results would pass for the answer
        private.blank_results(net)
    per_mw = marginal / reading.problem.network.base_mva
    for column, values in (("lam_p", per_mw.real), ("lam_q", per_mw.imag)):
        net["res_bus_3ph" if three_phase else "res_bus"][column] = np.append(values, np.nan)[
            reading.source.grid.bus_node
        ]
    net["res_cost"] = cost
    net["converged"], net["OPF_converged"] = False, True  # as pp.runopp leaves them


def apply_setpoints(net: pp.pandapowerNet, setpoints: pd.DataFrame) -> None:
    """Write set-points into the input tables, in the columns that `pp.runpp` reads."""
    ets, elements = (setpoints.index.get_level_values(level).to_numpy() for level in (0, 1))
    positions = {et: _positions(net[et].index, elements[ets == et]) for et in dict.fromkeys(ets)}
    missing = [f"{et} {element}" for et, rows in positions.items() for element in elements[ets == et][rows < 0]]
    if missing:
        raise OptionError(f"This net has no {', '.join(missing[:10])}. Pass the net that was solved, or a copy of it.")
    cells = {**dict(zip(setpoints.columns, setpoints.to_numpy(float).T, strict=True)), "scaling": np.ones(len(ets))}
    for et, rows in positions.items():
        table = net[et]
        for name in (name for name in cells if name in table and name not in _FOLLOWING.get(et, ())):
            values = cells[name][ets == et]
            known = ~np.isnan(values)
            if name != "vm_pu" and "slack" in table:
                known &= np.array([flag(cell) != 1 for cell in table.slack.to_numpy()[rows]], bool)
            if known.any():
                column = (
                    table[name].to_numpy(float if table[name].dtype.kind in "fiub" else object, na_value=np.nan).copy()
                )
                column[rows[known]] = values[known]
                table[name] = column


def _positions(index: pd.Index, labels: Array) -> Array:
    """An index that was read from a file may hold its numbers as text."""
    return (pd.to_numeric(index, errors="coerce") if index.dtype == object else index).get_indexer(labels)
