"""The proof of one point on the nodal equations, and the way into that of a range."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..._equations.interface import Point
from ..._equations.nodal.formulation import Nodal, NodalPoint
from ..._equations.nodal.newton import mismatch
from ..._model.arrays import Reals, Sparse, scaled, sparse, widened
from ..._model.problem import Problem
from ..setpoint_box import SetpointBox
from .discs import Sides, enclose, excess_over
from .expansion import PowerBox, expand
from .ranges import RangeTest, prove_box
from .response import Response

_FEW_PORTS = 200


def prove_point(point: NodalPoint) -> Reals | None:
    """The dense expansion proves a far wider uncertainty than the discs, and on few ports it costs no more."""
    few = np.count_nonzero(point.jacobian.fed) <= _FEW_PORTS
    excess = None if few and point.problem.uncertain is not None else prove_by_discs(point)
    if excess is not None or point.problem.uncertain is None:
        return excess
    found = box_around(point, sparse([], (len(point.u), 0)))
    expansion = expand(*found) if found is not None and found[1].affordable else None
    return None if expansion is None else RangeTest(expansion).first_bound


def prove_range(formulation: Nodal, box: SetpointBox, hints: Sequence[Point]) -> Reals | None:
    """A bound on each limit's excess over the box. None unless all of it is proved to have a solution."""
    moves = scaled(box.directions, columns=box.half_width)[:, np.flatnonzero(box.high > box.low)]
    middle = formulation.power_flow(box.at(box.middle), next(iter(hints), None))
    if middle is None or (found := box_around(middle, moves)) is None:
        return None
    return prove_box(*found) if found[1].affordable else prove_by_discs(middle, moves)


def demand_box(problem: Problem, moves: Sparse | None) -> Sparse:
    """The demand at the ports that each of these moves of u adds, and then each uncertain P and Q."""
    ports = len(problem.demand.power)
    columns = [] if moves is None else [problem.units.demand @ moves]
    if problem.uncertain is not None:
        radius = np.append(problem.uncertain.radius.real, 1j * problem.uncertain.radius.imag)
        k = np.flatnonzero(radius)
        columns.append(sparse([(k % ports, np.arange(len(k)), radius[k])], (ports, len(k))))
    return sp.hstack(columns, format="csr")


def box_around(point: NodalPoint, moves: Sparse) -> tuple[PowerBox, Response] | None:
    """These moves of u and the uncertain demand, with the response to them around their middle."""
    formulation, problem = point.formulation, point.problem
    demand, entries = demand_box(problem, moves), np.unique(problem.limits.C.indices)
    drawn = formulation.drawn(point.u) + (0.0 if problem.uncertain is None else problem.uncertain.centre)
    box = PowerBox(formulation.circuit, problem, point.u, widened(moves, demand.shape[1]), drawn, demand).merged()
    response = box.response(entries[entries < problem.quantities.measured], point.jacobian, point.exchange)
    return None if response is None else (box, response)


def prove_by_discs(point: NodalPoint, moves: Sparse | None = None) -> Reals | None:
    """Each column of `moves` may be added to u times any number from -1 to 1. They must keep the held voltages."""
    problem, ports = point.problem, len(point.problem.demand.power)
    power = np.zeros(ports, complex) if problem.uncertain is None else -problem.uncertain.centre
    sides, spread = None, np.zeros(ports)
    if moves is not None or problem.uncertain is not None:
        box = demand_box(problem, moves)
        sides = Sides(box, 0 * point.u if moves is None else abs(moves) @ np.ones(moves.shape[1]))
        spread = np.hypot(*(abs(part) @ np.ones(box.shape[1]) for part in (box.real, box.imag)))
    left_over = mismatch(point.formulation.circuit, problem, point.formulation.drawn(point.u), point.V, point.exchange)
    discs = enclose(point.jacobian, left_over, power, np.zeros(len(point.exchange)), spread)
    return None if discs is None else excess_over(discs, problem, point.exchange, point.u, sides)
