"""A region's linear system, in the user's units and with labelled columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._adapter import Reading, entry_labels, node_buses
from ..._model.arrays import Indices, Reals, Sparse, scaled, widened
from ..._paper.polytope import PaperPolytope
from ..._paper.restriction import SPLIT_NAMES
from ..._proofs import Polytope

Label = tuple[str, int, str]


@dataclass(frozen=True, eq=False)
class Matrices:
    """A_ub y <= b_ub and A_eq y = b_eq, with a label for each entry of y."""

    A_ub: Any
    b_ub: Reals
    A_eq: Any
    b_eq: Reals
    columns: pd.MultiIndex


def matrices_of(reading: Reading, polytope: Polytope) -> Matrices:
    """The paper's matrices are the theorem's own. Any other polytope's are on the set-points."""
    if isinstance(polytope, PaperPolytope):
        return _of_theorem(reading, polytope)
    return _on_setpoints(reading, polytope)


def _of_theorem(reading: Reading, polytope: PaperPolytope) -> Matrices:
    places = node_buses(reading, polytope.model.nodes)
    columns = _column_index([(et, element, name) for name in SPLIT_NAMES for et, element in places])
    return Matrices(polytope.theorem.A_ub, polytope.theorem.b_ub, np.zeros((0, len(columns))), np.zeros(0), columns)


def _on_setpoints(reading: Reading, polytope: Polytope) -> Matrices:
    """Every set-point is a column in the user's units, in place of the scaled changes in the free ones."""
    system = polytope.system
    units = reading.problem.units
    base_mva = reading.problem.network.base_mva
    free = units.free
    shown = _shown_entries(reading)
    per_column = np.where(units.layout.is_voltage(shown), 1.0, 1 / base_mva)
    to_u = scaled(sp.identity(units.layout.size, format="csr")[:, shown], columns=per_column)
    to_change = scaled(to_u[free], 1 / system.scale)
    at_anchor = polytope.anchor.u[shown] / per_column

    def substitute(A: Sparse, b: Reals) -> tuple[Sparse, Reals]:
        on_setpoints = A[:, : len(free)] @ to_change
        return sp.hstack([on_setpoints, A[:, len(free) :]], format="csr"), b + on_setpoints @ at_anchor

    A_ub, b_ub = substitute(system.A_ub, system.b_ub)
    A_eq, b_eq = substitute(system.A_eq, system.b_eq)
    # A set-point with no choice keeps its value, or follows its p.
    without_choice = base_mva * (to_u - polytope.basis @ to_change)[np.setdiff1d(shown, free)]
    A_eq = sp.vstack([widened(without_choice, A_eq.shape[1]), A_eq], format="csr")
    b_eq = np.concatenate([without_choice @ at_anchor, b_eq])

    labels = [(et, element, _squared(name)) for et, element, name in entry_labels(reading, shown)]
    labels += [("node", int(number), block.name) for block in system.auxiliary for number in block.numbers]
    return Matrices(A_ub, b_ub, A_eq, b_eq, _column_index(labels))


def _shown_entries(reading: Reading) -> Indices:
    """These entries of u are columns: each power that has a name, and each voltage that may be chosen."""
    layout = reading.problem.units.layout
    entries = np.concatenate([layout.powers, layout.held[reading.voltage.controllable]])
    return entries[np.array([name != "" for _, _, name in entry_labels(reading, entries)], bool)]


def _squared(name: str) -> str:
    return f"{name}_squared" if name.startswith("vm_") else name


def _column_index(labels: list[Label]) -> pd.MultiIndex:
    return pd.MultiIndex.from_tuples(labels, names=["et", "element", "variable"])
