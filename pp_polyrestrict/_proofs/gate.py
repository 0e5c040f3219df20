"""The gate. A search only proposes; whatever a user is told as proved has passed `certify`."""

from abc import ABC, abstractmethod
from dataclasses import InitVar, dataclass
from typing import Generic, TypeVar

from .._model.stack import Stack

_SEAL = object()


class Claim(ABC):
    """Something that a search says of a problem, with the evidence for it."""

    @abstractmethod
    def objection(self, stack: Stack) -> str | None:
        """Why the evidence does not prove the claim for this stack, or None if it does. It asks no solver."""


ClaimT = TypeVar("ClaimT", bound=Claim)
ProvedT = TypeVar("ProvedT", bound=Claim, covariant=True)


class NotProved(Exception):
    """The gate has refused a claim. The text is the objection."""


@dataclass(frozen=True, eq=False)
class Certificate(Generic[ProvedT]):
    """A claim that is proved for a stack. Only `certify` can make one."""

    stack: Stack
    claim: ProvedT
    seal: InitVar[object]

    def __post_init__(self, seal: object) -> None:
        if seal is not _SEAL:
            raise TypeError("A certificate comes from certify alone.")


def certify(stack: Stack, claim: ClaimT) -> Certificate[ClaimT]:
    """Test a claim against the problem as it was read, whichever problem the search had. Raises NotProved."""
    objection = claim.objection(stack)
    if objection is not None:
        raise NotProved(objection)
    return Certificate(stack, claim, _SEAL)
