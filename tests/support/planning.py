"""Judge a new connection in each case and after each outage, with pandapower's power flow alone."""

import copy
import functools
import itertools

import numpy as np
import pandapower as pp
import pandas as pd

from . import unbalanced
from .judge import run_pf
from .pitfalls import MV_CABLE, chain, mv_feeder

_AFTER_AN_OUTAGE = {
    "bus": {"min_vm_nminus1_pu": "min_vm_pu", "max_vm_nminus1_pu": "max_vm_pu"},
    "line": {"max_loading_percent_nminus1": "max_loading_percent"},
}


def two_feeders(is_ring=False):
    """Buses 1 and 2 are on one feeder, and 3 and 4 on another. Each end has a load, and bus 4 a plant."""
    return copy.deepcopy(_two_feeders(is_ring))


@functools.cache
def _two_feeders(is_ring):
    net, _ = mv_feeder([5.0, 6.0], vm_pu=1.01)
    chain(net, 0, [4.0, 7.0], MV_CABLE)
    pp.create_loads(net, [2, 4], 1.0, 0.3)
    pp.create_sgen(net, 4, 0.5)
    if is_ring:
        pp.create_line(net, 2, 4, 3.0, MV_CABLE, max_loading_percent=100.0)
    return net


def three_cases(labels=("night", "noon", "evening")):
    index = pd.Index(labels)
    return {
        ("load", "p_mw"): pd.DataFrame({0: [0.2, 0.6, 1.5], 1: [0.3, 0.4, 1.2]}, index),
        ("sgen", "p_mw"): pd.DataFrame({0: [0.0, 3.0, 0.1]}, index),
        ("ext_grid", "vm_pu"): pd.DataFrame({0: [1.015, 1.01, 1.005]}, index),
    }


class Planner:
    """It takes the options of `hosting_capacity`. Each excess is in pu, or a share of a rating."""

    def __init__(self, net, cases=None, outages=None, shape=None, **options):
        self.net, self.cases, self.options = copy.deepcopy(net), cases or {}, options
        self.labels = list(next(iter(cases.values())).index) if cases else [None]
        self.shares = dict(zip(self.labels, np.ones(len(self.labels)) if shape is None else shape, strict=True))
        self.outages = [None, *(f"{et} {k}" for et, given in (outages or {}).items() for k in given["index"])]
        self._before = {}

    def worst(self, bus, size_mw):
        situations = itertools.product(self.labels, self.outages)
        return max(self.excess(bus, size_mw * self.shares[case], case, outage) for case, outage in situations)

    def excess(self, bus, p_mw, case=None, outage=None):
        if (case, outage) not in self._before:
            net = self._situation(case, outage)
            self._before[case, outage] = net, self._solve(net, bus, 0.0)
        net, before = self._before[case, outage]
        after = self._solve(net, bus, p_mw)
        limits = {
            "max": net.bus.max_vm_pu.to_numpy(float)[:, None],
            "min": -net.bus.min_vm_pu.to_numpy(float)[:, None],
            "loading": np.r_[net.line.max_loading_percent, net.trafo.get("max_loading_percent", [])] / 100,
            "unbalance": np.asarray(net.bus.get("max_unbalance_percent", np.inf)) / 100,
        }
        parts = [np.abs(after["max"] - before["max"]) - (self.options.get("max_voltage_change_pu") or np.inf)]
        for name, value in after.items():
            limit = limits[name]
            if self.options.get("existing_violations") == "no_worse":
                limit = np.maximum(limit, before[name] + self.options.get("allowance", 0.0))
            parts.append(value - limit)
        return max(np.nanmax(part) for part in parts)

    def assert_capacities(self, table):
        """Each figure holds everywhere, and a little more breaks the situation that it names."""
        for bus, row in table.iterrows():
            case, outage = row.get("case"), None if pd.isna(row.get("outage")) else row.outage
            assert self.worst(bus, row.p_mw) < 1e-7, f"bus {bus} has too much"
            assert self.excess(bus, 1.002 * row.p_mw * self.shares[case], case, outage) > 0, f"bus {bus} has more"

    def assert_steps(self, result):
        for case, step in zip(self.labels, result.steps.itertuples(), strict=True):
            assert step.wanted_mw == result.p_mw * self.shares[case]
            assert max(self.excess(result.bus, step.p_mw, case, outage) for outage in self.outages) < 1e-7
            if step.limit:
                outage = None if pd.isna(getattr(step, "outage", None)) else step.outage
                assert step.p_mw < step.wanted_mw and self.excess(result.bus, 1.002 * step.p_mw, case, outage) > 0
            else:
                assert step.p_mw == step.wanted_mw

    def _situation(self, case, outage):
        net = copy.deepcopy(self.net)
        for (table, column), frame in self.cases.items():
            net[table].loc[frame.columns, column] = frame.loc[case].to_numpy()
        if outage is not None:
            et, element = outage.split()
            net[et].loc[int(element), "in_service"] = False
            for table, columns in _AFTER_AN_OUTAGE.items():
                for emergency in columns.keys() & set(net[table]):
                    net[table][columns[emergency]] = net[table][emergency].fillna(net[table][columns[emergency]])
        if not self.options.get("three_phase"):
            pp.create_sgen(net, net.bus.index[0], 0.0)
        return net

    def _solve(self, net, bus, p_mw):
        infeed = -p_mw if self.options.get("kind") == "load" else p_mw
        if self.options.get("three_phase"):
            solved = unbalanced.replayed(unbalanced.with_plant(net, bus, self.options.get("phase", "abc"), infeed))
            vm_pu = solved.res_bus_3ph[unbalanced.VM].to_numpy()
            loading = np.r_[solved.res_line_3ph.loading_percent, solved.res_trafo_3ph.loading_percent]
            unbalance = solved.res_bus_3ph.unbalance_percent.to_numpy()
            return {"max": vm_pu, "min": -vm_pu, "loading": loading / 100, "unbalance": unbalance / 100}
        cos_phi = self.options.get("power_factor", 1.0)
        new = net.sgen.index[-1]
        net.sgen.at[new, "bus"] = bus
        net.sgen.loc[new, ["p_mw", "q_mvar"]] = infeed, infeed * np.sqrt(1 - cos_phi**2) / cos_phi
        vm_pu = run_pf(net).res_bus.vm_pu.to_numpy(copy=True)[:, None]
        loading = np.r_[net.res_line.loading_percent, net.res_trafo.loading_percent]
        return {"max": vm_pu, "min": -vm_pu, "loading": loading / 100}
