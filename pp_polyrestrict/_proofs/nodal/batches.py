"""Work on many columns a few at a time, so that no dense array grows with the square of the net."""

from collections.abc import Iterator

_CELLS = 150_000  # in one batch, so that its complex numbers stay in the processor's cache


def batches(count: int, height: int) -> Iterator[slice]:
    """Slices that cover so many columns of this height."""
    width = max(_CELLS // height, 1)
    for first in range(0, count, width):
        yield slice(first, min(first + width, count))
