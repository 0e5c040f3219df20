"""Hosting capacity, envelopes, flexibility and time series."""

import copy
from functools import partial

import numpy as np
import pandapower as pp
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from scipy.spatial import ConvexHull

import pp_polyrestrict as pr
from tests.support import ac_solver, feeders

from .measure import BEST_SETTINGS, header, measure, row


def _bisection(net: pp.pandapowerNet) -> np.ndarray:
    """To 0.1 % from a bracket of 32 MW, with numba and a warm start."""
    net = copy.deepcopy(net)
    new, found = pp.create_sgen(net, net.bus.index[0], 0.0), []
    pp.runpp(net)
    for bus in net.bus.index:
        net.sgen.at[new, "bus"], low, high = bus, 0.0, 32.0
        while high - low > 1e-3 * high:
            net.sgen.at[new, "p_mw"] = middle = (low + high) / 2
            pp.runpp(net, init="results")
            vm_pu, loading = (
                net.res_bus.vm_pu,
                max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()),
            )
            low, high = (
                (middle, high) if vm_pu.min() >= 0.9 and vm_pu.max() <= 1.05 and loading <= 100 else (low, middle)
            )
        found.append([low, high])
    return np.array(found).T


def hosting() -> None:
    net = feeders.study(feeders.FEEDERS["mv_oberrhein"], "charging")
    pp.runpp(net)
    ours, theirs = measure(partial(pr.hosting_capacity, net)), measure(partial(_bisection, net))
    p_mw, (low, high) = ours.value.p_mw.to_numpy(), theirs.value
    inside = (p_mw >= 0.9998 * low) & (p_mw <= high)
    header("Buses", "pr.hosting_capacity", "Bisection with pp.runpp", "Within the bisection's last bracket")
    row(
        len(p_mw),
        f"{ours.seconds:.2f} s",
        f"{theirs.seconds / ours.seconds:.0f}x",
        f"{inside.sum()} of {np.isfinite(p_mw).sum()}",
    )


def envelopes() -> None:
    header("Feeder", "PV", "Chargers", "Both")
    for name, builder in feeders.FEEDERS.items():
        limits, cells = [feeders.REFERENCE["envelope_share"][f"{name}/{kind}"] for kind in feeders.STUDIES[:2]], []
        for kind, limit in zip(("curtailment", "charging", "mixed"), (*limits, min(limits)), strict=True):
            net = feeders.envelope_study(builder, kind)
            run = measure(partial(pr.operating_envelopes, net), repeats=1)
            share = min(p_mw / net[et].max_p_mw[element] for (et, element), p_mw in run.value.max_p_mw.items())
            cells.append(f"{100 * share / limit:.1f} %, {run.seconds:.1f} s")
        row(name, *cells)


def flexibility() -> None:
    header("Feeder", "Time", "Area, as a share of SLSQP's")
    for name in ("case33bw", "cigre_mv"):
        net = feeders.study(feeders.FEEDERS[name], "curtailment")
        run = measure(partial(pr.flexibility_area, net), repeats=1)
        theirs = ConvexHull(ac_solver.exchange_extremes(net, np.arange(24) * 15)).volume
        row(name, f"{run.seconds:.1f} s", f"{100 * run.value.area / theirs:.1f} %")


def profiles() -> None:
    net, year = feeders.pv_profiles()
    available = year["sgen", "max_p_mw"].sum(axis=1)
    first = 96 * int(available[: 96 * 364].to_numpy().reshape(52, -1).sum(axis=1).argmax()) * 7  # the sunniest week

    def days(count: int, start: int = first) -> dict:
        return {key: frame.iloc[start : start + 96 * count] for key, frame in year.items()}

    theirs_net, day = copy.deepcopy(net), days(1)
    for (table, column), frame in day.items():
        if frame.shape[1]:
            ConstControl(theirs_net, table, column, frame.columns, frame.columns, DFData(frame))
    writer = OutputWriter(theirs_net, log_variables=[("res_sgen", "p_mw")])
    options = {"run": pp.runopp, "continue_on_divergence": True, "verbose": False, **BEST_SETTINGS}
    run_timeseries(theirs_net, range(first, first + 2), **options)
    theirs = measure(partial(run_timeseries, theirs_net, range(first, first + 96), **options), repeats=1)
    header("Run", "Steps", "Curtailed", "No answer", "Time per step", "Memory beyond the results")
    row(
        "run_timeseries, pp.runopp at its best",
        96,
        "",
        writer.output["Parameters"].powerflow_failed.sum(),
        f"{theirs.seconds / 0.096:.0f} ms",
        "",
    )
    for name, part in (("the same day", day), ("its week", days(7)), ("the year", days(366, 0))):
        ours = measure(partial(pr.run_profiles, net, part, progress=False), repeats=1)
        result, count = ours.value, len(ours.value.steps)
        curtailed = (available[result.steps.index] + result.steps.cost > 1e-6).sum()
        stored = sum(table.to_numpy().nbytes for table in (result.p_mw, result.q_mvar, result.vm_pu)) / 1e6
        time = f"{1e3 * ours.seconds / count:.1f} ms, {theirs.seconds / 96 * count / ours.seconds:.0f} times faster"
        row(
            f"run_profiles, {name}",
            count,
            curtailed,
            (result.steps.status != "solved").sum(),
            time,
            f"{ours.megabytes - stored:.0f} MB",
        )
