"""The model of a step on the reduced tree.

The state of a node that is not kept is linear in v of the kept node above it, and in P, Q, v and the remainder of the
kept node below. So only the kept nodes need variables.
"""

from collections.abc import Callable

import numpy as np

from ..._model.arrays import (
    Array,
    Cones,
    Matrix,
    Sparse,
    csr,
    picking,
    row_of_entries,
    scaled,
    sparse,
    stacked,
    take,
    widened,
)
from ..interface import StepModel
from .factors import Factors
from .linearisation import Linearisation


def step_model(anchor: Linearisation, size: float, relaxed: bool) -> StepModel:
    """The variables are the changes in the free set-points and the kept states.

    The equations are linearised. A relaxation adds each kept remainder as a variable h, with h >= eta.
    """
    equations, problem = anchor.equations, anchor.equations.problem
    units, kept, feeder, nodes = problem.units, problem.reduction.kept, equations.feeder, len(problem.network)
    states, fed = feeder.blocks[:3, kept].ravel(), kept[problem.network.tree.parent[kept] >= 0]
    remainders = np.concatenate([fed, np.arange(nodes, len(anchor.remainder_node))]) if relaxed else fed[:0]
    xi_scale = size * np.where(remainders < nodes, problem.flow_scale[anchor.remainder_node[remainders]], 0.1)
    state_scale = size * equations.state_scale[states]
    scale = np.concatenate([size * problem.unit_scale[units.free], state_scale, xi_scale**2])
    h_columns = len(scale) - len(remainders) + np.arange(len(remainders))
    h_column = np.full(nodes, -1)
    h_column[fed] = h_columns[: len(fed)] if relaxed else -1

    du = widened(scaled(units.basis, columns=scale), len(scale))
    dx = scaled(_expansion(anchor, len(units.free), h_column[kept], len(scale)), columns=scale)
    balance = take(dx, states) - take(anchor.M, states) @ dx - take(equations.B, states) @ du
    change = stacked([feeder.measures @ dx, du], len(scale))
    cones = []
    if relaxed:
        balance -= take(anchor.E, states) @ sparse(
            [(remainders, h_columns, xi_scale**2)], (anchor.E.shape[1], len(scale))
        )
        cones.append(_remainder_cones(anchor, dx, remainders, xi_scale, picking(h_columns, len(scale))))
    equal = [(scaled(balance, 1 / state_scale), 0 * state_scale)]
    squares, series = (None, None) if relaxed else _second_order(anchor, dx)
    return StepModel(change, equal, cones, squares, series, well_conditioned=True)


def dense_model(anchor: Linearisation, size: float) -> StepModel:
    equations, problem = anchor.equations, anchor.equations.problem
    du = problem.units.basis.toarray() * (size * problem.unit_scale[problem.units.free])
    dx = anchor.lu.solve(equations.B @ du)
    return StepModel(np.vstack([equations.feeder.measures @ dx, du]), [], [], *_second_order(anchor, dx))


def _second_order(anchor: Linearisation, dx: Matrix) -> tuple[Callable[[Array], Matrix], Matrix]:
    """A model's `squares` and `series`."""
    problem, feeder = anchor.equations.problem, anchor.equations.feeder
    nodes, (P, Q, v, _) = len(problem.network), feeder.blocks
    a, b, c = anchor.xi_weights[:, :nodes] / np.sqrt(anchor.x[v])
    columns, weights = np.column_stack([P, Q, v]).ravel(), np.column_stack([a, 1j * a, b + 1j * c]).ravel()
    currents = csr(weights, columns, 3 * np.arange(nodes + 1), (nodes, 4 * nodes)) @ dx
    node, share = np.zeros(problem.quantities.size, int), np.zeros(problem.quantities.size)
    node[problem.quantities.l], share[problem.quantities.l] = problem.network.current_bus, feeder.end_share
    series = scaled(take(currents, problem.network.branch_bus), feeder.series_share)
    return lambda k: scaled(take(currents, node[k]), share[k]), series


def _expansion(anchor: Linearisation, first: int, h_column: Array, width: int) -> Sparse:
    """The map from the variables to a solution x of x = M x + (h on the rows of l).

    The kept states are the columns from `first` on. `h_column` is that of each kept node's h, or -1 if it has none.
    """
    reduction, M = anchor.equations.problem.reduction, anchor.M
    nodes, count = len(reduction.upper), len(reduction.kept)
    states = (reduction.kept + nodes * np.arange(3)[:, None]).ravel()
    eliminated = np.ones(4 * nodes)
    eliminated[states] = 0.0
    # Stretches do not touch each other, so five right-hand sides serve them all at once.
    row, column = row_of_entries(M), M.indices
    link = eliminated[row] > eliminated[column]
    row, column, below = row[link], column[link], reduction.lower[row[link] % nodes]
    from_below = (reduction.kept[below] == column % nodes) & (below >= 0)
    sources = np.zeros((4 * nodes, 5))
    np.add.at(sources, (row, np.where(from_below, column // nodes, 3)), M.data[link])
    sources[3 * nodes :, 4] = reduction.on_stretch & (h_column[reduction.lower] >= 0)
    response = Factors(scaled(M, eliminated, eliminated), anchor.elimination).solve(sources)
    lower, upper = np.tile(reduction.lower, 4), np.tile(reduction.upper, 4)
    columns = [first + k * count + lower for k in range(3)] + [first + 2 * count + upper, h_column[lower]]
    rows, which = np.nonzero(response)
    entries = (rows, np.array(columns)[which, rows], response[rows, which])
    return sparse([entries, (states, first + np.arange(3 * count), 1.0)], (4 * nodes, width))


def _remainder_cones(anchor: Linearisation, dx: Sparse, remainders: Array, xi_scale: Array, h: Sparse) -> Cones:
    """h v >= |xi|^2."""
    v, count = anchor.equations.feeder.blocks[2][anchor.remainder_node[remainders]], len(remainders)
    xi = scaled(
        take(anchor.X, np.concatenate([remainders, anchor.E.shape[1] + remainders])) @ dx, np.tile(2 / xi_scale, 2)
    )
    constant = np.concatenate([anchor.x[v], anchor.x[v], np.zeros(2 * count)])
    order, dv = np.arange(4 * count).reshape(4, -1).T.ravel(), take(dx, v)
    return take(stacked([dv + h, dv - h, xi], dx.shape[1]), order), constant[order], 4
