"""One OPF: the standard studies, the large nets, and growth with size."""

import copy
import gc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd

import pp_polyrestrict as pr
from tests.support import feeders, judge

from . import chart, ipopt
from .measure import BEST_SETTINGS, Measured, geometric_mean, header, measure, row

Studies = Iterator[tuple[str, pp.pandapowerNet]]
OURS, BEST, IPOPT = "pr.runopp", "pp.runopp, best", "IPOPT"


@dataclass(frozen=True)
class Outcome:
    seconds: float
    megabytes: float
    gap: float  # in per cent, or NaN with no answer
    breaks_a_limit: bool = False

    @property
    def solved(self) -> bool:
        return not np.isnan(self.gap)


def _ours(net: pp.pandapowerNet, **options: str) -> pd.DataFrame | None:
    try:
        return pr.runopp(net, **options).setpoints
    except (pr.OptionError, pr.UnsupportedNetError):
        return None


def _pandapower(net: pp.pandapowerNet, **options: object) -> pp.pandapowerNet | None:
    try:
        pp.runopp(net, **options)
    except pp.OPFNotConverged:
        return None
    return net


def _setpoints(net: pp.pandapowerNet) -> pd.DataFrame:
    parts = {
        table: net[f"res_{table}"].loc[judge.controllable(net, table)]
        for table in (*judge.UNIT_TABLES, "gen", "ext_grid")
    }
    parts["ext_grid"] = parts["ext_grid"].assign(vm_pu=net.ext_grid.bus.map(net.res_bus.vm_pu))
    return pd.concat({table: part for table, part in parts.items() if len(part)}, names=["et", "element"])


def _judged(
    key: str, net: pp.pandapowerNet, setpoints: pd.DataFrame | None, seconds: float, megabytes: float
) -> Outcome:
    if setpoints is None:
        return Outcome(seconds, megabytes, np.nan)
    solved, best = judge.replay(net, setpoints), feeders.REFERENCE["cost"][key]
    gap = (judge.cost(solved) - best) / (judge.losses(solved) if key.endswith("losses") else abs(best))
    return Outcome(seconds, megabytes, 100 * gap, bool(judge.violations(solved)))


def _timed(solve: Callable, key: str, net: pp.pandapowerNet, repeats: int = 3, **options: object) -> Outcome:
    run = measure(partial(solve, copy.deepcopy(net), **options), repeats)
    setpoints = _setpoints(run.value) if isinstance(run.value, pp.pandapowerNet) else run.value
    return _judged(key, net, setpoints, run.seconds, run.megabytes)


def _ipopt(key: str, net: pp.pandapowerNet) -> Outcome:
    runs = [measure(partial(ipopt.solve, net), repeats=1)]
    runs += [measure(partial(ipopt.solve, net), repeats=1)] if runs[0].seconds < 10 else []
    seconds = min(run.value.build_s + run.value.solve_s for run in runs)
    return _judged(key, net, runs[0].value.setpoints, seconds, runs[0].megabytes)


def _best_on_a_mesh(key: str, net: pp.pandapowerNet) -> Outcome:
    """No one setting suits all of these. Of those that come within 0.2 % of the reference, the fastest counts."""
    settings = ({}, {"init": "pf"}, BEST_SETTINGS, {**BEST_SETTINGS, "calculate_voltage_angles": True, "init": "pf"})
    tried = [_timed(_pandapower, key, net, 2, **options) for options in settings]
    return min(tried, key=lambda outcome: (not outcome.solved, outcome.gap > 0.2, outcome.seconds))


def _studies(nets: dict[str, Callable[[], pp.pandapowerNet]]) -> Studies:
    return ((f"{name}/{kind}", feeders.study(nets[name], kind)) for name in nets for kind in feeders.STUDIES)


def compare(
    studies: Studies, peers: dict[str, Callable[[str, pp.pandapowerNet], Outcome]]
) -> dict[str, dict[str, Outcome]]:
    solvers = {OURS: partial(_timed, _ours), **peers, IPOPT: _ipopt}
    pp.runpp(feeders.FEEDERS["cigre_lv"]())  # compiles numba's kernels, as a user's first power flow does
    for solve in solvers.values():
        solve("cigre_lv/losses", feeders.study(feeders.FEEDERS["cigre_lv"], "losses"))
    found = {}
    for key, net in studies:
        gc.freeze()  # or each collection would walk the loaded nets
        found[key] = {name: solve(key, net) for name, solve in solvers.items()}
    others = list(solvers)[1:]
    ratios = {
        key: {name: line[name].seconds / line[OURS].seconds for name in others if line[name].solved}
        for key, line in found.items()
    }
    header("Time", OURS, *others)
    for key, line in found.items():
        row(
            key,
            f"{line[OURS].seconds:.2f} s",
            *(f"{ratios[key][name]:.1f}x" if name in ratios[key] else "no answer" for name in others),
        )
    row(
        "Geometric mean",
        "1x",
        *(f"{geometric_mean([line[name] for line in ratios.values() if name in line]):.1f}x" for name in others),
    )
    header("Cost above the reference", *solvers)
    for key, line in found.items():
        row(key, *(_gap(outcome) for outcome in line.values()))
    row("Answers", *(sum(line[name].solved for line in found.values()) for name in solvers))
    return found


def _gap(outcome: Outcome) -> str:
    text = f"{round(outcome.gap, 2) + 0.0:+.2f} %" if outcome.solved else "no answer"
    return f"**{text}**" if outcome.breaks_a_limit else text


def standard() -> None:
    peers = {
        "paper": partial(_timed, _ours, repeats=1, method="paper"),
        "pp.runopp": partial(_timed, _pandapower, repeats=2),
        BEST: partial(_timed, _pandapower, repeats=2, **BEST_SETTINGS),
    }
    found = compare(_studies(feeders.FEEDERS), peers)
    chart.save(
        {
            key: {name: line[name].seconds for name in (OURS, BEST, IPOPT) if line[name].solved}
            for key, line in found.items()
        }
    )


def meshes() -> None:
    stock = ((name, builder()) for name, builder in feeders.STOCK_CASES.items())
    compare(iter([*_studies(feeders.MESHES), *stock]), {BEST: _best_on_a_mesh})


def large() -> None:
    found = compare(_studies(feeders.LARGE_FEEDERS | feeders.LARGE_MESHES), {})
    header("Memory", OURS, IPOPT)
    for key, line in found.items():
        row(key, *(f"{outcome.megabytes:.0f} MB" for outcome in line.values()))


def _synthetic(buses: int, shape: str) -> pp.pandapowerNet:
    """20 kV feeders of 100 buses and 4 MW each, or those joined in pairs to rings, or one chain of 15 km and 4 MW."""
    rng, net, chain = np.random.default_rng(0), pp.create_empty_network(), shape == "one chain"
    pp.create_buses(net, buses + 1, 20.0)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    nodes, size, cable = np.arange(1, buses + 1), buses if chain else 100, "NA2XS2Y 1x185 RM/25 12/20 kV"
    place = (nodes - 1) % size
    parents = np.where(place == 0, 0, nodes - (1 if chain else np.minimum(rng.integers(1, 4, buses), place)))
    pp.create_lines(net, parents, nodes, 15 / size, cable)
    if shape == "rings":
        pp.create_lines(net, nodes[99::200], nodes[199::200], 0.5, cable)
    pp.create_loads(net, nodes, rng.uniform(0, 8, buses) / size, 1 / size)
    return net


def scaling() -> None:
    header("Net", "Study", "1,000 buses", "10,000 buses", "Time grows", "Memory at 10,000")
    for shape in ("feeders", "one chain", "rings"):
        builders = [partial(_synthetic, buses, shape) for buses in (1_000, 10_000)]
        for kind in feeders.STUDIES:
            runs: list[Measured] = [measure(partial(pr.runopp, feeders.study(builder, kind))) for builder in builders]
            growth = runs[1].seconds / runs[0].seconds
            row(shape, kind, *(f"{run.seconds:.2f} s" for run in runs), f"{growth:.1f}x", f"{runs[1].megabytes:.0f} MB")


def gaps() -> None:
    header("Feeder", *feeders.STUDIES)
    for name, builder in (feeders.FEEDERS | feeders.MESHES).items():
        cells = []
        for kind in feeders.STUDIES:
            result = pr.runopp(net := feeders.study(builder, kind), bound=True)
            cells.append(f"{100 * result.gap / (judge.losses(net) if kind == 'losses' else -result.cost):.2f} %")
        row(name, *cells)
