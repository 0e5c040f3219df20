"""Shorten a step until it passes a test."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")

# Most steps fail by a hair, so the shares crowd near 1.
_SHARES = (
    *(1 - 10.0**-digits for digits in (7, 5, 4, 3)),
    *(0.997, 0.99, 0.98, 0.96, 0.93, 0.9, 0.85, 0.8, 0.7, 0.6),
    *(2.0**-halvings for halvings in range(1, 18)),
)


@dataclass(frozen=True)
class Shortened(Generic[T]):
    """A share of a step, and what the test gave for it."""

    share: float
    value: T


def shorten(attempt: Callable[[float], T | None]) -> Shortened[T] | None:
    """The largest share found for which `attempt` gives something, or None if it gives nothing for any."""
    whole = attempt(1.0)
    if whole is not None:
        return Shortened(1.0, whole)
    best = None
    low = 0
    high = len(_SHARES)
    while low < high:
        # This is bisection that leans towards the long shares, which are the likelier ones.
        middle = (2 * low + high) // 3
        value = attempt(_SHARES[middle])
        if value is None:
            low = middle + 1
        else:
            best = Shortened(_SHARES[middle], value)
            high = middle
    return best
