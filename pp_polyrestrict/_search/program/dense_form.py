"""Solve a step's program on a dense model, by the active-set method. Few set-points make that much the faster."""

import numpy as np

from ..._model.arrays import scaled
from ..run import Prices
from ..solvers.active_set import DenseProgram, minimise_dense
from .objective import Objective
from .solution import LimitRows, StepSolution


def solve_dense(objective: Objective, limits: LimitRows, guess: Prices | None) -> StepSolution | None:
    """Return None if no optimum was found, for whatever reason."""
    model = objective.model
    units = model.problem.units

    # A rating is one more curved row: |power + change|^2 <= 1, with both relative to the rating.
    rating = units.rating[units.rated]
    power = units.power(model.point.u)[units.rated] / rating
    change = scaled(units.power(model.du)[units.rated], 1 / rating)

    lower, upper = model.setpoint_range
    program = DenseProgram(
        linear=objective.linear,
        quadratic=np.zeros((model.width, model.width)) if objective.hessian is None else objective.hessian,
        lower=lower,
        upper=upper,
        jacobian=np.vstack(
            [scaled(model.jacobian[limits.rows], 1 / limits.size), 2 * scaled(change, power.conj()).real]
        ),
        curvature=np.vstack([scaled(model.curvature[limits.rows], limits.size**-0.5), change]),
        slack=np.append(limits.scaled_slack, 1 - np.abs(power) ** 2),
    )
    multipliers = np.zeros(len(program.slack))
    if guess is not None:
        multipliers[: len(limits.rows)] = guess.rows[limits.rows] * limits.size / objective.scale

    found = minimise_dense(program, multipliers)
    if found is None:
        return None
    return StepSolution(found.z, program.value(found.z), found.multipliers[: len(limits.rows)])
