"""The note on the limits that are broken before anything is connected."""

from collections.abc import Iterator
from typing import NamedTuple

from ..._adapter import Finding, limit_name
from ..._model.arrays import Indices, Reals
from ..._model.limits import Limits

_BROKEN_BEFORE = (
    "These limits are broken before anything is connected, and the connection may add no more than the allowance: "
    "{names}. Each is given at its worst. If one ends a size near 0, raise `allowance`, say by 0.002."
)


class _Worst(NamedTuple):
    excess: float
    text: str


class BrokenLimits:
    """Each limit is listed once, though it has several rows and may be broken in many situations."""

    def __init__(self) -> None:
        self._by_name: dict[str, _Worst] = {}

    def add(self, limits: Limits, rows: Indices, excess: Reals, situation: str) -> None:
        """These rows are broken. `excess` is that of all rows, and `situation` is such as "in case hL", or empty."""
        values = limits.values(excess)
        for row in rows.tolist():
            name = limit_name(limits, row)
            if name not in self._by_name or excess[row] > self._by_name[name].excess:
                self._by_name[name] = _Worst(excess[row], f"{name} at {values[row]:.5g} {situation}".rstrip())

    def findings(self) -> Iterator[Finding]:
        """The furthest beyond its limit comes first."""
        if self._by_name:
            yield Finding(_BROKEN_BEFORE, tuple(worst.text for worst in sorted(self._by_name.values(), reverse=True)))
