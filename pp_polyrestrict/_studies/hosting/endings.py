"""What ends the power of a connection, in the user's words."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from ..._adapter import limit_name
from ..._model.limits import Limits
from ..._proofs import Certificate
from ..._search.hosting.brackets import NO_LIMIT, NO_SOLUTION, NO_TIME

NO_SITUATION = -1
NOT_SUPPLIED = "not supplied"
WORDS = {NO_SOLUTION: "voltage stability", NO_LIMIT: "none", NO_TIME: "time limit"}


class Ending(NamedTuple):
    """The capacity of one site."""

    size: float  # in per unit
    limit: str
    situation: int = NO_SITUATION


UNSUPPLIED = Ending(0.0, NOT_SUPPLIED)


class Survey(NamedTuple):
    """A certificate holds a whole power flow, so only those of the cross-checked points are kept."""

    endings: list[Ending]  # by site
    certificates: list[Certificate]


def ending_name(limits: Limits, ended_by: int) -> str:
    """The name of a limit row, or the word for what stands in its place."""
    return WORDS.get(ended_by) or limit_name(limits, ended_by)


def count_limits(names: Iterable[str]) -> dict[str, int]:
    """How often each limit of the net is among these names. The most frequent comes first."""
    words = {*WORDS.values(), NOT_SUPPLIED}
    return dict(Counter(name for name in names if name not in words).most_common())
