"""One OPF: the standard studies, the large net, and growth with size."""

import copy
import gc
from collections.abc import Callable
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd

import pp_polyrestrict as pr
from tests.support import feeders, judge

from . import ipopt
from .measure import BEST_SETTINGS, Measured, geometric_mean, header, measure, row


def _ours(net: pp.pandapowerNet, **options: str) -> pd.DataFrame | None:
    try:
        return pr.runopp(net, **options).setpoints
    except (pr.OptionError, pr.UnsupportedNetError):
        return None


def _pandapower(net: pp.pandapowerNet, **options: float) -> pd.DataFrame | None:
    try:
        pp.runopp(net, **options)
    except pp.OPFNotConverged:
        return None
    return judge.setpoints_from_results(net)


PEERS: dict[str, Callable[[pp.pandapowerNet], pd.DataFrame | None]] = {
    "paper": partial(_ours, method="paper"),
    "pp.runopp": _pandapower,
    "pp.runopp, best": partial(_pandapower, **BEST_SETTINGS),
}


def _cell(net: pp.pandapowerNet, key: str, setpoints: pd.DataFrame | None, time: str, megabytes: float) -> str:
    if setpoints is None:
        return "no answer"
    solved, best = judge.replay(net, setpoints), feeders.REFERENCE["cost"][key]
    gap = (judge.cost(solved) - best) / (judge.losses(solved) if key.endswith("losses") else abs(best))
    return f"{time}, {megabytes:.0f} MB, {100 * gap:+.2f} %" + (
        ", **breaks a limit**" if judge.violations(solved) else ""
    )


def compare(nets: dict[str, Callable[[], pp.pandapowerNet]], peers: list[str]) -> None:
    warm_up = feeders.study(feeders.FEEDERS["case33bw"], "losses")
    for solve in (_ours, ipopt.solve, *PEERS.values()):
        solve(warm_up)
    ratios: dict[str, list[float]] = {name: [] for name in (*peers, "IPOPT")}
    header("Study", "pr.runopp", *peers, "IPOPT (build + solve)")
    for name, builder in nets.items():
        for kind in feeders.STUDIES:
            net, key = feeders.study(builder, kind), f"{name}/{kind}"
            gc.freeze()  # or each collection would walk the loaded nets
            ours = measure(partial(_ours, copy.deepcopy(net)))
            cells = [_cell(net, key, ours.value, f"{ours.seconds:.2f} s", ours.megabytes)]
            for peer in peers:
                theirs = measure(partial(PEERS[peer], copy.deepcopy(net)), repeats=2)
                cells.append(_cell(net, key, theirs.value, f"{theirs.seconds / ours.seconds:.1f}x", theirs.megabytes))
                ratios[peer] += [] if theirs.value is None else [theirs.seconds / ours.seconds]
            runs = [measure(partial(ipopt.solve, net), repeats=1) for _ in range(1 if ours.seconds > 5 else 2)]
            exact = min((run.value for run in runs), key=lambda solved: solved.build_s + solved.solve_s)
            ratios["IPOPT"].append((exact.build_s + exact.solve_s) / ours.seconds)
            time = f"{exact.build_s / ours.seconds:.1f}x + {exact.solve_s / ours.seconds:.1f}x"
            row(key, *cells, _cell(net, key, exact.setpoints, time, runs[0].megabytes))
    row("Geometric mean", "1x", *(f"{geometric_mean(found):.1f}x on {len(found)}" for found in ratios.values()))


def standard() -> None:
    compare(feeders.FEEDERS, list(PEERS))


def large() -> None:
    compare(feeders.LARGE_FEEDERS, [])


def _synthetic(buses: int, chain: bool) -> pp.pandapowerNet:
    """20 kV feeders of 100 buses and 4 MW each, or one chain of 15 km and 4 MW."""
    rng, net = np.random.default_rng(0), pp.create_empty_network()
    pp.create_buses(net, buses + 1, 20.0)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    nodes, size = np.arange(1, buses + 1), buses if chain else 100
    place = (nodes - 1) % size
    parents = np.where(place == 0, 0, nodes - (1 if chain else np.minimum(rng.integers(1, 4, buses), place)))
    pp.create_lines(net, parents, nodes, 15 / size, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_loads(net, nodes, rng.uniform(0, 8, buses) / size, 1 / size)
    return net


def scaling() -> None:
    header("Net", "Study", "1,000 buses", "10,000 buses", "Time grows", "Memory grows")
    for chain in (False, True):
        builders = [partial(_synthetic, buses, chain) for buses in (1_000, 10_000)]
        for kind in feeders.STUDIES:
            runs: list[Measured] = [measure(partial(pr.runopp, feeders.study(builder, kind))) for builder in builders]
            cells = [f"{run.seconds:.2f} s, {run.megabytes:.0f} MB" for run in runs]
            growth = runs[1].seconds / runs[0].seconds, runs[1].megabytes / runs[0].megabytes
            row("one chain" if chain else "feeders", kind, *cells, *(f"{factor:.1f}x" for factor in growth))


def gaps() -> None:
    header("Feeder", *feeders.STUDIES)
    for name, builder in feeders.FEEDERS.items():
        cells = []
        for kind in feeders.STUDIES:
            result = pr.runopp(net := feeders.study(builder, kind), bound=True)
            cells.append(f"{100 * result.gap / (judge.losses(net) if kind == 'losses' else -result.cost):.4f} %")
        row(name, *cells)
