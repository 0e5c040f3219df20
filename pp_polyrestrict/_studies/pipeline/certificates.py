"""The gate, as the studies use it."""

from collections.abc import Iterable
from contextlib import suppress
from typing import TypeVar

from ..._adapter import Reading
from ..._equations.interface import Formulation, Point
from ..._errors import PolyrestrictError
from ..._model.stack import Stack, stack
from ..._proofs import Certificate, Claim, Dispatch, NotProved, certify
from ..._search.run import Iterate, Run

ClaimType = TypeVar("ClaimType", bound=Claim)


class UnprovedAnswerError(PolyrestrictError):
    """The gate refused what a search had found. That is a fault of the search, and says nothing of the net."""


def certificate_for(cases: Reading | Stack, claim: ClaimType) -> Certificate[ClaimType]:
    """Pass a claim through the gate, against the problem as it was read. A reading is a stack of one case."""
    try:
        return certify(stack([cases.problem]) if isinstance(cases, Reading) else cases, claim)
    except NotProved as refusal:
        raise _unproved(str(refusal)) from None


def certify_dispatch(
    cases: Reading | Stack, point: Point, formulation: Formulation | None = None
) -> Certificate[Dispatch]:
    """Certify a point's set-points for the net as it was read.

    A search over taps builds its own networks. Its point is then only the start for a power flow on the reading's,
    or on the `formulation` of a stack.
    """
    if isinstance(cases, Reading):
        formulation = cases.formulation
    if formulation is not None and point.problem.network is not cases.problem.network:
        solved = formulation.power_flow(point.u, point)
        if solved is None:
            raise _unproved("it has no power flow at the chosen positions")
        point = solved
    return certificate_for(cases, Dispatch(point))


def certify_iterates(
    cases: Reading | Stack, run: Run, formulation: Formulation | None = None
) -> dict[Iterate, Certificate[Dispatch]]:
    """The iterates with their certificates, as a result says of them all that they are feasible.

    The last is the answer, which has to pass. Any other that does not is left out.
    """
    *earlier, last = run.iterates
    certificates = {}
    for iterate in earlier:
        with suppress(UnprovedAnswerError):
            certificates[iterate] = certify_dispatch(cases, iterate.point, formulation)
    certificates[last] = certify_dispatch(cases, run.answer, formulation)
    return certificates


def check_certificates(certificates: Iterable[Certificate]) -> None:
    """Keep a study from reporting what has not passed the gate."""
    for certificate in certificates:
        if not isinstance(certificate, Certificate):
            raise TypeError(f"A result is built from certificates, and not from a {type(certificate).__name__}.")


def _unproved(objection: str) -> UnprovedAnswerError:
    return UnprovedAnswerError(
        f"The answer that was found could not be proved, as {objection}. So there is no result. Please report this net."
    )
