"""Hosting capacity, flexibility and time series."""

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


def flexibility() -> None:
    header("Feeder", "Time", "Area, as a share of SLSQP's")
    for name in ("case33bw", "cigre_mv"):
        net = feeders.study(feeders.FEEDERS[name], "curtailment")
        run = measure(partial(pr.flexibility_area, net), repeats=1)
        theirs = ConvexHull(ac_solver.exchange_extremes(net, np.arange(24) * 15)).volume
        row(name, f"{run.seconds:.1f} s", f"{100 * run.value.area / theirs:.1f} %")


def _days(year: dict, first: int, count: int) -> dict:
    return {key: frame.iloc[first : first + 96 * count] for key, frame in year.items()}


def _sunniest_week(year: dict) -> int:
    return 96 * 7 * int(year["sgen", "max_p_mw"][: 96 * 364].to_numpy().reshape(52, -1).sum(axis=1).argmax())


def profiles() -> None:
    net, year = feeders.pv_profiles()
    first, theirs_net = _sunniest_week(year), copy.deepcopy(net)
    for (table, column), frame in _days(year, first, 1).items():
        if frame.shape[1]:
            ConstControl(theirs_net, table, column, frame.columns, frame.columns, DFData(frame))
    writer = OutputWriter(theirs_net, log_variables=[("res_sgen", "p_mw")])
    options = {"run": pp.runopp, "continue_on_divergence": True, "verbose": False, **BEST_SETTINGS}
    run_timeseries(theirs_net, range(first, first + 2), **options)
    per_step = measure(partial(run_timeseries, theirs_net, range(first, first + 96), **options), 1).seconds / 96
    header("Run", "Steps", "No answer", "Time per step", "In calls of pp.runpp", "Faster by")
    failed = writer.output["Parameters"].powerflow_failed.sum()
    call = measure(partial(pp.runpp, copy.deepcopy(net)), repeats=10).seconds
    row(
        "run_timeseries with pp.runopp, best: one day",
        96,
        failed,
        f"{1e3 * per_step:.0f} ms",
        f"{per_step / call:.0f}",
        "1x",
    )
    for name, count in (("that day", 1), ("its week", 7)):
        ours = measure(partial(pr.run_profiles, net, _days(year, first, count), progress=False), repeats=2)
        seconds, failed = ours.seconds / (96 * count), (ours.value.steps.status != "solved").sum()
        row(
            f"run_profiles: {name}",
            96 * count,
            failed,
            f"{1e3 * seconds:.0f} ms",
            f"{seconds / call:.2f}",
            f"{per_step / seconds:.0f}x",
        )


def year() -> None:
    net, whole = feeders.pv_profiles()
    header("Steps", "No answer", "Time", "Memory", "Of which results")
    pr.run_profiles(net, _days(whole, _sunniest_week(whole), 7), progress=False)
    ours = measure(partial(pr.run_profiles, net, whole, progress=False), repeats=1)
    result = ours.value
    stored = sum(table.to_numpy().nbytes for table in (result.p_mw, result.q_mvar, result.vm_pu)) / 1e6
    failed = (result.steps.status != "solved").sum()
    row(len(result.steps), failed, f"{ours.seconds:.0f} s", f"{ours.megabytes:.0f} MB", f"{stored:.0f} MB")
