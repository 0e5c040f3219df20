"""A region's linear system, in the user's units and with labelled columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._adapter.read.reading import Reading
from ..._adapter.write.setpoints import entry_labels
from ..._model.arrays import Array, scaled
from ..._proofs.polytope import Polytope


@dataclass(frozen=True, eq=False)
class Matrices:
    A_ub: Any
    b_ub: Array
    A_eq: Any
    b_eq: Array
    columns: pd.MultiIndex


def in_setpoints(reading: Reading, polytope: Polytope) -> Matrices:
    """The system with every set-point as a column in the user's units, in place of the scaled changes."""
    problem, u = reading.problem, polytope.anchor.u
    units, free = problem.units, problem.units.free
    shown = np.concatenate([np.arange(2 * len(units)), 2 * len(units) + np.flatnonzero(reading.voltage.controllable)])
    shown = shown[[name != "" for _, _, name in entry_labels(reading, shown)]]
    per_column = np.where(shown < 2 * len(units), 1 / problem.network.base_mva, 1.0)
    to_u = scaled(sp.identity(len(u), format="csr")[:, shown], columns=per_column)
    to_y = scaled(to_u[free], 1 / problem.unit_scale[free])
    at_anchor = u[shown] / per_column

    def substituted(A: Any, b: Array) -> tuple[Any, Array]:
        on_setpoints = A[:, : len(free)] @ to_y
        return sp.hstack([on_setpoints, A[:, len(free) :]], format="csr"), b + on_setpoints @ at_anchor

    A_eq, b_eq = substituted(polytope.A_eq, polytope.b_eq)
    # A set-point with no choice keeps its value, or follows its p.
    held = problem.network.base_mva * (to_u - polytope.basis @ to_y)[np.setdiff1d(shown, free)]
    A_eq = sp.vstack(
        [sp.hstack([held, sp.csr_matrix((held.shape[0], A_eq.shape[1] - len(shown)))]), A_eq], format="csr"
    )
    labels = [
        (et, element, name.replace("vm_pu", "vm_pu_squared")) for et, element, name in entry_labels(reading, shown)
    ]
    labels += [("node", int(node), name) for name, nodes in polytope.auxiliary for node in nodes]
    b_eq = np.concatenate([held @ at_anchor, b_eq])
    return Matrices(*substituted(polytope.A_ub, polytope.b_ub), A_eq, b_eq, column_index(labels))


def column_index(labels: list[tuple[str, int, str]]) -> pd.MultiIndex:
    return pd.MultiIndex.from_tuples(labels, names=["et", "element", "variable"])
