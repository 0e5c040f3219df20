"""Weak duality, in our own arithmetic.

Take any multipliers of the right signs, and add each statement of the relaxation to the objective, times its
multiplier. At a feasible point that adds nothing positive, so

    objective(x) >= constant + residual . x + curvature . x^2.                                                     (D)

The least value of the right-hand side, over the branches' cones and the enclosure, is a lower bound. Good multipliers
make it tight, and none make it wrong. So nothing here trusts the solver that proposed them.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._model.arrays import Reals, absolute
from .affine import Affine
from .limits import Box, product
from .objective import Objective
from .relaxation import CONE_SIZE, Relaxation

_EPSILON = float(np.finfo(float).eps)
# A sum of n products errs by less than n epsilons of the sum of their moduli. This many more cover the few operations
# that made each coefficient, and those that follow the sum.
_FURTHER_OPERATIONS = 64


@dataclass(frozen=True, eq=False)
class Multipliers:
    """A solver's proposal. Any numbers will do."""

    equations: Reals
    inequalities: Reals
    cones: Reals
    currents: Reals  # of l <= the enclosure's bound, for each branch
    lines: Reals  # the weight of each line within its curve
    squares: Reals  # where to take the tangent of each square

    def fit(self, relaxation: Relaxation, objective: Objective) -> bool:
        """Whether there is one multiplier for each statement."""
        return (
            len(self.equations) == len(relaxation.equations)
            and len(self.inequalities) == len(relaxation.inequalities)
            and len(self.cones) == len(relaxation.cones)
            and len(self.currents) == len(relaxation.variables.l)
            and len(self.lines) == len(objective.lines)
            and len(self.squares) == len(objective.squares)
        )


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """The right-hand side of (D). The exact constant is at least `constant`, and the exact residual is in its box."""

    constant: float
    residual: Box


def proved_bound(relaxation: Relaxation, box: Box, objective: Objective, multipliers: Multipliers) -> float:
    """No feasible point has a lower objective than this. It is -inf where the multipliers prove nothing."""
    with np.errstate(all="ignore"):
        multipliers = dual_feasible(multipliers, objective)
        right_side = lagrangian(relaxation, box, objective, multipliers)
        residual = without_branches(relaxation, right_side.residual)
        terms = np.append(least_over_box(residual, objective.curvature, box), right_side.constant)
        return _sum(terms)


def _sum(terms: Reals) -> float:
    """This is the sum with one rounding, which the terms allow for. It is -inf unless they are all finite."""
    return math.fsum(terms) if np.isfinite(np.abs(terms).sum()) else -math.inf


def dual_feasible(multipliers: Multipliers, objective: Objective) -> Multipliers:
    """The multipliers are moved into the dual cone: condition (P).

    Those of inequalities are not negative, those of a cone lie in that cone, and a curve's weights add up to 1.
    """
    cones = multipliers.cones.reshape(-1, CONE_SIZE).copy()
    cones[:, 0] = np.maximum(cones[:, 0], np.hypot(cones[:, 1], cones[:, 2]))
    weights = np.maximum(multipliers.lines, 0.0)
    return Multipliers(
        equations=multipliers.equations,
        inequalities=np.maximum(multipliers.inequalities, 0.0),
        cones=cones.ravel(),
        currents=np.maximum(multipliers.currents, 0.0),
        lines=weights / np.bincount(objective.curve, weights)[objective.curve],
        squares=multipliers.squares,
    )


def lagrangian(relaxation: Relaxation, box: Box, objective: Objective, multipliers: Multipliers) -> Lagrangian:
    """This is (D), for multipliers that satisfy (P), with the rounding of each sum allowed for.

    A square lies above its tangent: t^2 >= 2 s t - s^2. A curve lies above each mean of its lines.
    """
    x = relaxation.variables
    rows = Affine.stack(
        relaxation.equations, relaxation.inequalities, relaxation.cones, objective.lines, objective.squares
    )
    weights = np.concatenate(
        [
            multipliers.equations,
            multipliers.inequalities,
            -multipliers.cones,
            multipliers.lines,
            2 * multipliers.squares,
        ]
    )
    residual = objective.linear + weights @ rows.matrix
    residual[x.l] += multipliers.currents
    size = np.abs(objective.linear) + np.abs(weights) @ absolute(rows.matrix)
    size[x.l] += multipliers.currents
    operations = np.bincount(rows.matrix.indices, minlength=x.size) + _FURTHER_OPERATIONS
    rounding = operations * _EPSILON * size

    of_currents = -product(multipliers.currents, box.upper[x.l])
    constants = np.concatenate([[objective.constant], weights * rows.offset, -(multipliers.squares**2), of_currents])
    constant = _sum(constants - _FURTHER_OPERATIONS * _EPSILON * np.abs(constants))
    return Lagrangian(constant, Box(residual - rounding, residual + rounding))


def without_branches(relaxation: Relaxation, residual: Box) -> Box:
    """Where r_l > 0, the cone (B) gives r_P P + r_Q Q + r_l l >= -(r_P^2 + r_Q^2) w / (4 r_l): inequality (C).

    So such a branch needs no bound: its residual is charged to its voltage. The others keep theirs.
    """
    x = relaxation.variables
    on_current = residual.lower[x.l]
    on_power = np.hypot(residual.magnitude[x.P], residual.magnitude[x.Q])
    convex = on_current > 0
    per_voltage = np.zeros(len(on_current))
    per_voltage[convex] = on_power[convex] / (4 * on_current[convex]) * on_power[convex]
    charge = per_voltage @ relaxation.inner_voltages
    operations = np.bincount(relaxation.inner_voltages.indices, minlength=x.size) + _FURTHER_OPERATIONS

    # Only the lower end moves, as v is not negative.
    lower = residual.lower - charge * (1 + operations * _EPSILON)
    upper = residual.upper.copy()
    for variables in (x.P, x.Q, x.l):
        lower[variables[convex]] = 0.0
        upper[variables[convex]] = 0.0
    return Box(lower, upper)


def least_over_box(residual: Box, curvature: Reals, box: Box) -> Reals:
    """Each variable's r x + curvature x^2 is at least this, for r and x in their boxes: inequality (X)."""

    def least(slope: Reals) -> Reals:
        downhill = np.where(slope > 0, -np.inf, np.inf)
        vertex = np.divide(-slope, 2 * curvature, out=downhill, where=curvature > 0)
        best = np.clip(vertex, box.lower, box.upper)
        linear = product(slope, best)
        quadratic = product(curvature, best**2)
        return linear + quadratic - _FURTHER_OPERATIONS * _EPSILON * (np.abs(linear) + quadratic)

    return np.minimum(least(residual.lower), least(residual.upper))
