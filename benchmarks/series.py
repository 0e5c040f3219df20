"""Hosting capacity and a connection request over a year, counted in calls of pp.runpp."""

from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd

import pp_polyrestrict as pr

from .measure import header, measure, row
from .years import simbench_year

_CODE = "1-MV-rural--0-sw"
_BUS = 20
_PLANT_MW = 7.0


def _rural_year() -> tuple[pp.pandapowerNet, dict, pd.Series]:
    """The net, its quarter hours and a PV profile. The band is widened, as the year has an overvoltage as shipped."""
    net, year, renewables = simbench_year(_CODE)
    sun = renewables.filter(like="PV").iloc[:, 0]
    net.bus["max_vm_pu"] = np.maximum(net.bus.max_vm_pu, 1.07)
    return net, year, sun / sun.max()


def series() -> None:
    net, year, sun = _rural_year()
    one_call = measure(partial(pp.runpp, net), repeats=30).seconds
    works = {
        "The firm map": lambda cases, _: pr.hosting_capacity(net, cases=cases),
        "The firm map for PV": lambda cases, shape: pr.hosting_capacity(net, cases=cases, shape=shape),
        "The firm map, with a voltage change of 0.02 pu": lambda cases, _: pr.hosting_capacity(
            net, cases=cases, max_voltage_change_pu=0.02
        ),
        "One PV connection": lambda cases, shape: pr.connection(
            net, _BUS, _PLANT_MW, cases=cases, shape=shape, step_h=0.25
        ),
    }
    tenth = {key: frame.iloc[::10] for key, frame in year.items()}
    print(f"\n{len(net.bus)} buses, {len(sun):,} steps. One call of pp.runpp takes {1e3 * one_call:.1f} ms.")
    header("Work", "Time", "Calls of pp.runpp", "Memory", "Time, over that for every tenth step")
    for name, work in works.items():
        whole = measure(partial(work, year, sun), repeats=1)
        part = measure(partial(work, tenth, sun.iloc[::10]), repeats=1)
        calls = whole.seconds / one_call
        row(
            name,
            f"{whole.seconds:.1f} s",
            f"{calls:.0f}",
            f"{whole.megabytes:.0f} MB",
            f"{whole.seconds / part.seconds:.1f}x",
        )
