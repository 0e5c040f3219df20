"""Change a solver's multipliers so that they prove more. The proof is the same for any, so no change can do harm."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._model.arrays import Mask
from ..._proofs.duality.inequality import Multipliers, dual_feasible, lagrangian, proved_bound
from ..._proofs.duality.limits import Box
from .program import RelaxedProgram

# The best multiplier of a bound on a current depends on the branch's squared voltage. With one that is too low the
# bound loses a few times the solver's error. With one that is too high it would lose part of a true price.
_LOW_SQUARED_VOLTAGE = 0.1


def best_repair(program: RelaxedProgram, multipliers: Multipliers) -> tuple[float, Multipliers]:
    """The highest bound that a repair of these multipliers proves, and that repair."""
    with np.errstate(all="ignore"):
        repairs = list(_repairs(program, dual_feasible(multipliers, program.objective)))
    bounds = [proved_bound(program.relaxation, program.box, program.objective, repair) for repair in repairs]
    best = int(np.argmax(bounds))
    return bounds[best], repairs[best]


def _repairs(program: RelaxedProgram, multipliers: Multipliers) -> Iterator[Multipliers]:
    yield _with_priced_currents(program, multipliers)
    if not np.isfinite(program.box.upper).all():
        yield _without_the_network(multipliers)
    units = program.relaxation.problem.units
    unlimited = np.isinf(units.lower[units.free]) & np.isinf(units.upper[units.free])
    if unlimited.any():
        yield _with_priced_currents(program, _with_free_buses(program, multipliers, unlimited))


def _without_the_network(multipliers: Multipliers) -> Multipliers:
    """Where no limit of the net binds, its multipliers are all noise. At exactly zero they need no bounds at all."""
    return replace(
        multipliers,
        equations=np.zeros_like(multipliers.equations),
        inequalities=np.zeros_like(multipliers.inequalities),
        currents=np.zeros_like(multipliers.currents),
    )


def _residual(program: RelaxedProgram, multipliers: Multipliers) -> Box:
    return lagrangian(program.relaxation, program.box, program.objective, multipliers).residual


def _with_priced_currents(program: RelaxedProgram, multipliers: Multipliers) -> Multipliers:
    """Where losses cost nothing, a branch's residual is all noise. Its current's bound then gets a small multiplier.

    A price r_l on the current costs |r_S|^2 w / (4 r_l) + r_l l_max, which is least at |r_S| sqrt(w / l_max) / 2.
    """
    x = program.relaxation.variables
    residual = _residual(program, multipliers)
    largest = program.box.upper[x.l]
    on_power = np.hypot(residual.magnitude[x.P], residual.magnitude[x.Q])
    wanted = on_power * np.sqrt(_LOW_SQUARED_VOLTAGE / largest) / 2
    missing = np.maximum(wanted - residual.lower[x.l], 0.0)
    usable = np.isfinite(largest) & (largest > 0)
    return replace(multipliers, currents=multipliers.currents + np.where(usable, missing, 0.0))


def _with_free_buses(program: RelaxedProgram, multipliers: Multipliers, unlimited: Mask) -> Multipliers:
    """A set-point with no limit at all fixes the price at its bus: it is the one that leaves it no residual."""
    relaxation = program.relaxation
    variables = relaxation.variables.u[unlimited & (program.objective.curvature[relaxation.variables.u] == 0)]
    columns = relaxation.equations.matrix[:, variables].tocsc()
    columns.eliminate_zeros()
    in_one_row = np.diff(columns.indptr) == 1
    entries = columns.indptr[:-1][in_one_row]
    rows = columns.indices[entries]

    prices = multipliers.equations.copy()
    prices[rows] = 0.0
    residual = _residual(program, replace(multipliers, equations=prices))
    rest = (residual.lower + residual.upper)[variables[in_one_row]] / 2
    prices[rows] = -rest / columns.data[entries]
    return replace(multipliers, equations=prices)
