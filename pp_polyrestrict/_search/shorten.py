"""Shorten a step until it passes a test."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# Most steps fail by a hair, so the shares crowd near 1.
_SHARES = (
    *(1 - 10.0**-k for k in (7, 5, 4, 3)),
    *(0.997, 0.99, 0.98, 0.96, 0.93, 0.9, 0.85, 0.8, 0.7, 0.6),
    *(2.0**-k for k in range(1, 18)),
)


def longest(attempt: Callable[[float], T | None]) -> tuple[float, T | None]:
    """The largest share of a step found for which `attempt` gives something, and what it gave. Else (0, None)."""
    whole = attempt(1.0)
    if whole is not None:
        return 1.0, whole
    best: tuple[float, T | None] = (0.0, None)
    low, high = 0, len(_SHARES)
    while low < high:
        middle = (2 * low + high) // 3
        found = attempt(_SHARES[middle])
        if found is None:
            low = middle + 1
        else:
            best, high = (_SHARES[middle], found), middle
    return best
