"""`pr.validate` on every net of pandapower.networks and of SimBench."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable, Iterator
from unittest import mock

import pandapower as pp
import pandapower.networks as pn

import pp_polyrestrict as pr

from .measure import header, row

Builders = Iterator[tuple[str, Callable[[], pp.pandapowerNet]]]


def _stock() -> Builders:
    for name, builder in inspect.getmembers(pn, inspect.isfunction):
        parameters = inspect.signature(builder).parameters.values()
        needs_nothing = all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in parameters)
        if builder.__module__.startswith("pandapower.networks") and needs_nothing:
            yield name, builder


def _simbench() -> Builders:
    """SimBench reads all its files again for each net, most of which are profiles. So they are kept, and cut short."""
    import simbench
    from simbench.networks import extract_simbench_grids_from_csv as extraction

    @functools.lru_cache(maxsize=32)
    def table(path: str, sep: str, name: str) -> object:
        return simbench.read_csv_data(path, sep, name, nrows=2 if name.endswith("Profile") else None)

    def read(path: str, sep: str, tablename: str | None = None) -> object:
        return table(path, sep, tablename).copy() if tablename else simbench.read_csv_data(path, sep)

    with mock.patch.object(extraction, "read_csv_data", read):
        for code in sorted(simbench.collect_all_simbench_codes(), key=lambda code: code.split("-")[-2]):
            yield code, functools.partial(simbench.get_simbench_net, code)


def _outcome(net: pp.pandapowerNet) -> tuple[str, float]:
    try:
        pp.runpp(net)
    except Exception:
        return "pp.runpp does not solve it", 0.0
    try:
        return "agrees", pr.validate(net).max_difference_pu
    except pr.PolyrestrictError as error:
        return type(error).__name__, 0.0


def census() -> None:
    header("Source", "Outcome", "Nets", "Largest difference")
    for source, builders in (("pandapower.networks", _stock), ("SimBench", _simbench)):
        counts, largest = Counter[str](), 0.0
        for name, builder in builders():
            if isinstance(net := builder(), pp.pandapowerNet) and len(net.bus):
                outcome, difference = _outcome(net)
                counts[outcome], largest = counts[outcome] + 1, max(largest, difference)
                if outcome != "agrees":
                    row(source, outcome, name, "")
        row(source, "agrees", f"{counts['agrees']} of {counts.total()}", f"{largest:.0e} pu")
