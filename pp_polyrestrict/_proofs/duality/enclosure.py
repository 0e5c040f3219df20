"""A box that holds the x of every feasible point. The residual of a dual point is charged against it.

Each bound follows from the limits and from Ohm's and Kirchhoff's laws. Where none follows, the end is infinite.
"""

import numpy as np

from ..._model.arrays import Reals, Sparse, absolute, row_of_entries, sum_at
from ..._model.curve import Interval
from .affine import Affine
from .limits import Box, droop_range, product
from .relaxation import Relaxation

# Each derived bound is moved outwards by this share. That is far above the rounding of its few operations, also
# after adding up along a path of 100,000 branches.
_OUTWARD = 1e-9


def enclose(relaxation: Relaxation) -> Box:
    """The box has the voltages' ranges, the currents' bounds, |S|^2 <= l w, and what the rows then imply."""
    x = relaxation.variables
    problem = relaxation.problem
    branches = problem.network.branches
    ranges = relaxation.ranges

    power = largest_power(relaxation)
    vm_low = np.sqrt(ranges.lower[problem.quantities.v]) * (1 - _OUTWARD)
    vm_high = highest_voltage(relaxation, power) * (1 + _OUTWARD)
    current = np.minimum(current_by_ohm(relaxation, vm_high), current_by_rating(relaxation, vm_high))
    drawn = drawn_current(relaxation, power, vm_low, vm_high)
    current = current_by_kirchhoff(relaxation, current, drawn) * (1 + _OUTWARD)
    flow = product(current, highest_at_ends(relaxation, vm_high)[0] / np.abs(branches.tap))

    lower = np.zeros(x.size)
    upper = np.empty(x.size)
    lower[x.v] = vm_low**2
    upper[x.v] = vm_high**2
    lower[x.vm] = vm_low[relaxation.current_buses]
    upper[x.vm] = vm_high[relaxation.current_buses]
    lower[x.P] = lower[x.Q] = -flow
    upper[x.P] = upper[x.Q] = flow
    upper[x.l] = current**2
    lower[x.u] = problem.units.lower[problem.units.free]
    upper[x.u] = problem.units.upper[problem.units.free]
    lower[x.droop], upper[x.droop] = droop_range(problem).at(relaxation.droop_buses)
    upper[x.inner[relaxation.inner_of_winding]], upper[x.outer] = highest_at_windings(relaxation, vm_high, current)
    if np.isfinite(upper[x.u] - lower[x.u]).all():
        return Box(lower, upper)
    equations = relaxation.equations
    rows = Affine.stack(equations, equations.times(-np.ones(len(equations))), relaxation.inequalities)
    return bounds_by_rows(rows, Box(lower, upper))


def _factors_by_end(relaxation: Relaxation) -> Interval:
    """The least and the largest factor of the winding at each end of each branch. It is 1 where there is none."""
    network = relaxation.problem.network
    regulators = network.regulators
    count = len(network.branches)
    return Interval(regulators.by_end(regulators.least, count), regulators.by_end(regulators.most, count))


def highest_at_ends(relaxation: Relaxation, vm_high: Reals) -> Reals:
    """Each end of a branch sees at most its bus's voltage over the least factor of its winding: inequality (W)."""
    return vm_high[relaxation.problem.network.branches.ends] / _factors_by_end(relaxation).low


def _largest_change(relaxation: Relaxation, exponent: int) -> Reals:
    """The most that |1 / n^exponent - 1| can be, at each end of each branch."""
    return np.abs(1 / np.array(_factors_by_end(relaxation)) ** exponent - 1).max(axis=0)


def highest_at_windings(relaxation: Relaxation, vm_high: Reals, current: Reals) -> tuple[Reals, Reals]:
    """These bound the squared voltage behind each winding, and the squared current (a V + b I) / n into it: (W)."""
    network = relaxation.problem.network
    at = (network.regulators.end, network.regulators.branch)
    voltage = highest_at_ends(relaxation, vm_high)
    a, b = network.branches.end_terms
    outer = (product(np.abs(a), voltage) + np.abs(b) * current) / _factors_by_end(relaxation).low
    return voltage[at] ** 2 * (1 + _OUTWARD), outer[at] ** 2 * (1 + _OUTWARD)


def _row_sums(matrix: Sparse, values: Reals) -> Reals:
    """This is matrix @ values, where some values may be infinite."""
    return sum_at(row_of_entries(matrix), product(matrix.data, values[matrix.indices]), matrix.shape[0])


def largest_power(relaxation: Relaxation) -> Reals:
    """The constant power and the droops at each bus have at most this modulus, at any set-points: inequality (S)."""
    units = relaxation.problem.units
    bounded = np.isfinite(units.upper - units.lower)
    middle = (np.where(bounded, units.lower, 0.0) + np.where(bounded, units.upper, 0.0)) / 2
    radius = (units.upper - units.lower) / 2
    centre = relaxation.problem.demand.power + units.demand @ middle
    most_p = np.abs(centre.real) + _row_sums(absolute(units.demand.real), radius)
    most_q = np.abs(centre.imag) + _row_sums(absolute(units.demand.imag), radius)
    of_droops = np.abs(np.array(droop_range(relaxation.problem))).max(axis=0)
    return np.hypot(most_p, most_q + of_droops)


def highest_voltage(relaxation: Relaxation, power: Reals) -> Reals:
    """A bus with no upper limit, such as a transformer's star point, gets one from its neighbours': inequality (V).

    Its balance gives |conj(Y_jj) + impedance| vm^2 <= (sum of |Y_jk| vm_k + |current|) vm + power. A winding at a
    neighbour changes its term. That says nothing of a bus that has a gen or a winding itself.
    """
    problem = relaxation.problem
    high = np.sqrt(relaxation.ranges.upper[problem.quantities.v])
    unlimited = np.setdiff1d(np.flatnonzero(np.isinf(high)), np.append(problem.network.held, relaxation.winding_bus))
    if not len(unlimited):
        return high
    admittance = problem.network.admittance
    own = np.abs(admittance.diagonal().conj() + problem.demand.impedance)
    mutual = absolute(admittance)
    mutual.data[mutual.indices == row_of_entries(mutual)] = 0.0
    linear = _row_sums(mutual, high) + np.abs(problem.demand.current)
    branches = problem.network.branches
    per_voltage = _largest_change(relaxation, 1) / np.abs(branches.tap * branches.impedance[::-1])
    linear += sum_at(branches.ends[::-1].ravel(), product(per_voltage, high[branches.ends]).ravel(), len(high))
    buses = unlimited[own[unlimited] > 0]
    high[buses] = (linear[buses] + np.sqrt(linear[buses] ** 2 + 4 * own[buses] * power[buses])) / (2 * own[buses])
    return high


def current_by_ohm(relaxation: Relaxation, vm_high: Reals) -> Reals:
    """|z I| <= |V_from| / |tap| + |V_to|: inequality (I1)."""
    branches = relaxation.problem.network.branches
    at_from, at_to = highest_at_ends(relaxation, vm_high)
    across = at_from / np.abs(branches.tap) + at_to
    return across / np.abs(branches.impedance[0])


def current_by_rating(relaxation: Relaxation, vm_high: Reals) -> Reals:
    """The current into an end is a V + b I, so |b I| <= its limit + |a V|: inequality (I2)."""
    problem = relaxation.problem
    branches = problem.network.branches
    a, b = branches.end_terms
    limit = np.sqrt(relaxation.ranges.upper[problem.quantities.l]).reshape(2, -1)
    behind_winding = limit * _factors_by_end(relaxation).high
    return ((behind_winding + product(np.abs(a), highest_at_ends(relaxation, vm_high))) / np.abs(b)).min(axis=0)


def drawn_current(relaxation: Relaxation, power: Reals, vm_low: Reals, vm_high: Reals) -> Reals:
    """All that is at a bus but the series currents draws at most this. A source may draw any: inequality (I3)."""
    network = relaxation.problem.network
    demand = relaxation.problem.demand
    on_voltage = network.branches.end_terms[0]
    of_branches = sum_at(network.branches.ends.ravel(), on_voltage.ravel() + 0j, len(network))
    admittance = np.abs(network.shunt + of_branches + demand.impedance.conj())
    by_windings = np.abs(on_voltage) * _largest_change(relaxation, 2)
    admittance += sum_at(network.branches.ends.ravel(), by_windings.ravel(), len(network))
    per_voltage = np.divide(1.0, vm_low, out=np.full(len(network), np.inf), where=vm_low > 0)
    drawn = product(power, per_voltage) + np.abs(demand.current) + product(admittance, vm_high)
    drawn[network.held] = np.inf
    return drawn


def current_by_kirchhoff(relaxation: Relaxation, current: Reals, drawn: Reals) -> Reals:
    """The branch that feeds a bus carries at most what the bus and its other branches draw: inequality (I4).

    The bounds `current` are tightened from the leaves of the tree up to its roots.
    """
    network = relaxation.problem.network
    ends = network.branches.ends.T.tolist()
    factors = _factors_by_end(relaxation)
    gains = (np.abs(network.branches.end_terms[1]) / factors.low).T.tolist()
    least_gains = (np.abs(network.branches.end_terms[1]) / factors.high).T.tolist()
    at_bus: list[list[tuple[int, float]]] = [[] for _ in range(len(network))]
    for branch, buses in enumerate(ends):
        for bus, gain in zip(buses, gains[branch], strict=True):
            at_bus[bus].append((branch, gain))

    bound = current.tolist()
    feeding = np.flatnonzero(network.in_tree)
    for branch in feeding[np.argsort(-network.branch_bus[feeding])].tolist():
        bus = max(ends[branch])
        own_gain = least_gains[branch][ends[branch].index(bus)]
        by_others = sum(gain * bound[other] for other, gain in at_bus[bus] if other != branch)
        bound[branch] = min(bound[branch], (drawn[bus] + by_others) / own_gain)
    return np.array(bound, float)


def bounds_by_rows(rows: Affine, box: Box) -> Box:
    """A row a . x + b <= 0 gives a_j x_j <= -b - the least that its other terms come to: inequality (R).

    That closes infinite ends of the box, such as those of a unit with no limits, for as long as any more close.
    """
    matrix = rows.matrix.copy()
    matrix.eliminate_zeros()
    row = row_of_entries(matrix)
    column = matrix.indices
    positive = matrix.data > 0
    lower = box.lower.copy()
    upper = box.upper.copy()
    while True:
        least = matrix.data * np.where(positive, lower[column], upper[column])
        endless = np.isinf(least)
        least[endless] = 0.0
        others = np.bincount(row, least, len(rows))[row] - least
        others_endless = np.bincount(row, endless, len(rows))[row] - endless
        size = (np.bincount(row, np.abs(least), len(rows)) + np.abs(rows.offset))[row]
        end = (-rows.offset[row] - others + _OUTWARD * size) / matrix.data

        closes = (others_endless == 0) & np.isinf(np.where(positive, upper[column], lower[column]))
        if not closes.any():
            return Box(lower, upper)
        np.minimum.at(upper, column[closes & positive], end[closes & positive])
        np.maximum.at(lower, column[closes & ~positive], end[closes & ~positive])
