"""The model of a step on the reduced tree.

The state of a node that is not kept is linear in v of the kept node above it, and in P, Q, v and the remainder of the
kept node below. So only the kept nodes need variables.
"""

from collections.abc import Callable

import numpy as np

from ..._model.arrays import (
    Cones,
    Indices,
    Matrix,
    Reals,
    Rows,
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
from ..._model.scales import VOLTAGE_SCALE
from ..interface import StepModel
from .factors import Factors
from .linearisation import Linearisation

# What the state of an eliminated node depends on: P, Q and v of the kept node below are 0, 1 and 2. Then come:
_UPPER_V = 3
_LOWER_REMAINDER = 4
_SOURCES = 5


def step_model(at: Linearisation, size: float, relaxed: bool) -> StepModel:
    """The variables are the changes in the free set-points and the kept states.

    The equations are linearised. A relaxation adds each kept remainder as a variable h, with h >= eta.
    """
    equations = at.equations
    problem = equations.problem
    units = problem.units
    nodes = len(equations.feeder.tree)
    kept = equations.reduction.kept
    states = equations.feeder.blocks[:3, kept].ravel()
    remainders = _kept_remainders(at) if relaxed else np.zeros(0, int)
    of_branch = remainders < nodes

    setpoint_scale = size * problem.unit_scale[units.free]
    state_scale = size * equations.state_scale[states]
    xi_scale = size * np.where(of_branch, equations.flow_scale[at.remainder_node[remainders]], VOLTAGE_SCALE)
    scale = np.concatenate([setpoint_scale, state_scale, xi_scale**2])
    width = len(scale)
    h_columns = width - len(remainders) + np.arange(len(remainders))
    h_column_of_node = np.full(nodes, -1)
    h_column_of_node[remainders[of_branch]] = h_columns[of_branch]

    du = widened(scaled(units.tangent_at(at.u).basis, columns=scale), width)
    dx = scaled(_expansion(at, len(units.free), h_column_of_node[kept], width), columns=scale)
    change = stacked([equations.feeder.measures @ dx, du], width)
    balance = take(dx, states) - take(at.M, states) @ dx - take(at.B, states) @ du
    if relaxed:
        balance -= take(at.E, states) @ sparse([(remainders, h_columns, xi_scale**2)], (at.E.shape[1], width))
    equal: list[Rows] = [(scaled(balance, 1 / state_scale), np.zeros(len(states)))]
    if relaxed:
        cones = _remainder_cones(at, dx, remainders, xi_scale, picking(h_columns, width))
        return StepModel(change, equal, [cones], well_conditioned=True)
    squares, series = _second_order(at, dx)
    return StepModel(change, equal, [], squares, series, well_conditioned=True)


def dense_model(at: Linearisation, size: float) -> StepModel:
    equations = at.equations
    problem = equations.problem
    du = problem.units.tangent_at(at.u).basis.toarray() * (size * problem.unit_scale[problem.units.free])
    dx = at.lu.solve(at.B @ du)
    squares, series = _second_order(at, dx)
    return StepModel(np.vstack([equations.feeder.measures @ dx, du]), [], [], squares, series)


def _kept_remainders(at: Linearisation) -> Indices:
    """Those of the branches that feed a kept node, and those of the constant-current loads."""
    tree = at.equations.feeder.tree
    kept = at.equations.reduction.kept
    fed = kept[tree.parent[kept] >= 0]
    return np.concatenate([fed, np.arange(len(tree), len(at.remainder_node))])


def _second_order(at: Linearisation, dx: Matrix) -> tuple[Callable[[Indices], Matrix], Matrix]:
    """A model's `squares` and `series`. Each l also changes by |xi_P + i xi_Q|^2 / v."""
    problem = at.equations.problem
    feeder = at.equations.feeder
    nodes = len(feeder.tree)
    P, Q, v, _ = feeder.blocks
    a, b, c = at.xi_weights[:, :nodes] / np.sqrt(at.x[v])
    columns = np.column_stack([P, Q, v]).ravel()
    weights = np.column_stack([a, 1j * a, b + 1j * c]).ravel()
    currents = csr(weights, columns, 3 * np.arange(nodes + 1), (nodes, len(at.x))) @ dx

    node_of_entry = np.zeros(problem.quantities.size, int)
    node_of_entry[problem.quantities.l] = feeder.end_node
    share_of_entry = np.zeros(problem.quantities.size)
    share_of_entry[problem.quantities.l] = feeder.end_share

    def squares(entries: Indices) -> Matrix:
        return scaled(take(currents, node_of_entry[entries]), share_of_entry[entries])

    return squares, scaled(take(currents, feeder.branch_node), feeder.series_share)


def _expansion(at: Linearisation, first: int, h_column: Indices, width: int) -> Sparse:
    """The map from the variables to a solution x of x = M x + (h on the rows of l).

    The kept states are the columns from `first` on. `h_column` is that of each kept node's h, or -1 if it has none.
    """
    reduction = at.equations.reduction
    states = at.equations.feeder.blocks[:3, reduction.kept].ravel()
    response = _response_to_kept(at, states, h_column)

    kept_P, kept_Q, kept_v = first + np.arange(len(states)).reshape(3, -1)
    lower = np.tile(reduction.lower, 4)
    upper = np.tile(reduction.upper, 4)
    column_of_source = np.array([kept_P[lower], kept_Q[lower], kept_v[lower], kept_v[upper], h_column[lower]])
    rows, source = np.nonzero(response)
    eliminated = (rows, column_of_source[source, rows], response[rows, source])
    return sparse([eliminated, (states, first + np.arange(len(states)), 1.0)], (len(at.x), width))


def _response_to_kept(at: Linearisation, kept_states: Indices, h_column: Indices) -> Reals:
    """Each eliminated state by its five sources. Stretches do not touch, so five right-hand sides serve them all."""
    reduction = at.equations.reduction
    nodes = len(reduction.upper)
    is_eliminated = np.ones(len(at.x))
    is_eliminated[kept_states] = 0.0

    row = row_of_entries(at.M)
    is_link = is_eliminated[row] > is_eliminated[at.M.indices]
    row = row[is_link]
    block, node = np.divmod(at.M.indices[is_link], nodes)
    lower = reduction.lower[row % nodes]
    is_from_lower = (reduction.kept[lower] == node) & (lower >= 0)

    sources = np.zeros((len(at.x), _SOURCES))
    np.add.at(sources, (row, np.where(is_from_lower, block, _UPPER_V)), at.M.data[is_link])
    sources[at.equations.feeder.blocks[3], _LOWER_REMAINDER] = reduction.on_stretch & (h_column[reduction.lower] >= 0)
    return Factors(scaled(at.M, is_eliminated, is_eliminated), at.elimination).solve(sources)


def _remainder_cones(at: Linearisation, dx: Sparse, remainders: Indices, xi_scale: Reals, h: Sparse) -> Cones:
    """h v >= |xi|^2, as the second-order cones v + h >= |(v - h, 2 xi_P, 2 xi_Q)|."""
    count = len(remainders)
    v = at.equations.feeder.blocks[2][at.remainder_node[remainders]]
    dv = take(dx, v)
    xi_rows = np.concatenate([remainders, len(at.remainder_node) + remainders])
    twice_xi = scaled(take(at.X, xi_rows) @ dx, np.tile(2 / xi_scale, 2))

    rows = stacked([dv + h, dv - h, twice_xi], dx.shape[1])
    constant = np.concatenate([at.x[v], at.x[v], np.zeros(2 * count)])
    cone_by_cone = np.arange(4 * count).reshape(4, -1).T.ravel()
    return take(rows, cone_by_cone), constant[cone_by_cone], 4
