"""From the flags that name files, branches and workers to a study's keywords."""

import contextlib
import multiprocessing
import re
import signal
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import pandapower as pp

from .._adapter import OUTAGE_TABLES, flag
from .._errors import OptionError, PolyrestrictWarning
from . import files

_OUTAGES_FORM = "Write all, or such as --outages line=3,4 trafo=0. A table alone stands for all of it."


@contextlib.contextmanager
def study_keywords(net: pp.pandapowerNet, flags: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The keywords for a study of this net. Its workers live as long as the block."""
    keywords = dict(flags)
    if "cases" in flags:
        keywords["cases"] = files.load_cases(flags["cases"], net)
    if "profiles" in flags:
        keywords["profiles"] = files.load_cases(flags["profiles"], net, "--profiles")
    if "energy_needs" in flags:
        keywords["energy_needs"] = files.load_needs(flags["energy_needs"], net)
    if "shape" in flags:
        labels = next((frame.index for frame in keywords.get("cases", {}).values()), None)
        keywords["shape"] = files.load_shape(flags["shape"], labels)
    if "outages" in flags:
        keywords["outages"] = _outages(flags["outages"], net)
    workers = keywords.pop("workers", 1)
    if workers > 1 and not flags.keys() & {"cases", "outages"}:
        warnings.warn("--workers has no effect without --cases or --outages.", PolyrestrictWarning, stacklevel=1)
        workers = 1
    if workers == 1:
        yield keywords
        return
    # A fork would copy the locks of numpy's threads.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), initializer=_ignore_interrupts)
    try:
        yield {**keywords, "executor": pool}
    finally:
        pool.shutdown(cancel_futures=True)


def _ignore_interrupts() -> None:
    """Ctrl-C reaches the workers too, and each would print a traceback."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _outages(arguments: Sequence[str], net: pp.pandapowerNet) -> str | dict[str, dict[str, list[Any]]]:
    words = [word for word in re.split(r"[\s,;:=]+", " ".join(arguments).lower()) if word]
    if words == ["all"]:
        return "all"
    listed: dict[str, list[Any]] = {}
    table = None
    for word in words:
        if word in OUTAGE_TABLES:
            table = word
            listed.setdefault(table, [])
        elif table is not None and word.isdecimal():
            listed[table].append(int(word))
        else:
            raise OptionError(
                f"--outages has {word!r}, where {', '.join(OUTAGE_TABLES)} or an index is due. {_OUTAGES_FORM}"
            )
    return {table: {"index": labels or _in_service(net, table)} for table, labels in listed.items()}


def _in_service(net: pp.pandapowerNet, table: str) -> list[Any]:
    flags = net[table].get("in_service", {})
    return [label for label, cell in flags.items() if flag(cell) == 1]
