"""Refuse work that cannot fit in memory, before any of it is done."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from ..._errors import OptionError

_BYTES_PER_GB = 1e9
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def check_memory(what: str, needed_bytes: float, way_out: str) -> None:
    """Raise an OptionError if this process cannot have so much memory. `what` is the subject of its sentence."""
    most_bytes = memory_limit()
    if needed_bytes > most_bytes:
        raise OptionError(
            f"{what} would take about {gigabytes(needed_bytes)}, and this process can have {gigabytes(most_bytes)}. "
            f"{way_out}"
        )


@contextlib.contextmanager
def memory_explained(what: str, way_out: str) -> Iterator[None]:
    """Give the way out where an estimate was too low, or other programs hold the memory."""
    try:
        yield
    except MemoryError:
        raise OptionError(f"{what} ran out of memory. {way_out}") from None


def gigabytes(size_bytes: float) -> str:
    size = size_bytes / _BYTES_PER_GB
    return f"{size:,.0f} GB" if size >= 10 else f"{size:.2g} GB"


def memory_limit() -> float:
    """The least of the machine's memory, its container's, and the process's own limit. It is inf if none is known."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):  # the file is missing, or says "max"
        limits.append(int(_CONTAINER_LIMIT.read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)  # -1 stands for no limit
