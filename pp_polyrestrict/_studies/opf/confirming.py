"""The gate and the cross-check, for an answer in the members of its working set."""

from dataclasses import replace

import numpy as np

from ..._adapter import answer_findings
from ..._equations.interface import Point
from ..._proofs import Certificate, Dispatch, proved_excess
from ..._search.run import Iterate, Prices, Run
from ..pipeline import Study
from ..pipeline.certificates import certify_iterates
from ..secure.members import Members


def certify_answer(members: Members, run: Run) -> dict[Iterate, Certificate[Dispatch]]:
    """The iterates that hold in every situation, with their certificates in the members. The last is the answer.

    Only the answer was taken to the situations that are no members.
    """
    if not members.are_all:
        run = replace(run, iterates=run.iterates[-1:])
    if len(members) == 1:
        return certify_iterates(members.first, run)
    return certify_iterates(members.stack, run, members.formulation)


def cross_check_others(study: Study, members: Members, answer: Point, prices: Prices | None) -> None:
    """Note what the answer shows in the members after the first, and hold the most telling against `pp.runpp`.

    That is the one whose limits cost most, or with no prices, the one that is nearest to a limit.
    """
    others = range(1, len(members))
    if not others:
        return
    for member in others:
        study.note(answer_findings(members.readings[member], members.quantities_of(member, answer), energy=False))

    excess = proved_excess(answer)
    row_prices = np.zeros(len(excess)) if prices is None else prices.rows

    def weight(member: int) -> tuple[float, float]:
        rows = members.stack.limit_rows[member]
        return row_prices[rows].sum(), excess[rows].max(initial=-np.inf)

    telling = max(others, key=weight)
    study.cross_check(members.readings[telling], members.point_of(telling, answer))
