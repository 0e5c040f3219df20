"""Nets with storage and profiles, and a judge of schedules that needs only `pp.runpp` and the plan's powers."""

import copy
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp

import pp_polyrestrict as pr

from . import judge
from .random_nets import random_meshed_net, random_net
from .unbalanced import P, Q, ieee_feeder

PRICE = ("poly_cost", "cp1_eur_per_mw")
HOURLY_PRICES = [62, 55, 51, 48, 50, 58, 84, 112, 104, 78, 52, 34, 22, 18, 25, 41, 66, 98, 141, 168, 150, 116, 88, 70]
HOURLY_LOAD = [52, 48, 46, 45, 46, 52, 66, 78, 80, 76, 74, 75, 76, 73, 70, 71, 78, 90, 98, 100, 95, 85, 72, 60]
HOURLY_SUN = np.sin(np.clip((np.arange(24) - 5.5) / 14, 0, 1) * np.pi).round(6) ** 2


@dataclass
class Case:
    net: pp.pandapowerNet
    profiles: dict
    step_h: float

    def schedule(self, **options):
        return pr.schedule(self.net, self.profiles, **{"step_h": self.step_h, "progress": False, **options})

    def at(self, step):
        net = copy.copy(self.net)
        for (table, column), frame in self.profiles.items():
            if frame.size:
                net[table] = net[table].copy()
                net[table].loc[frame.columns, column] = frame.loc[step].to_numpy(float)
        return net

    def confirm(self, plan, free_end=False):
        """Replay each step, and work out the energy and the cost again."""
        storage = self.net.storage.loc[judge.controllable(self.net, "storage")]
        efficiency = storage.get("efficiency_percent", pd.Series(100.0, storage.index)).fillna(100.0) / 100
        retention = (1 - storage.get("self-discharge_percent_per_day", 0.0) / 100) ** (self.step_h / 24)
        energy = start = storage.soc_percent / 100 * storage.max_e_mwh
        total = size = peak = 0.0
        for step, p_mw in plan.p_mw.iterrows():
            vm_pu = [plan.vm_pu.at[step, self.net[et].bus[element]] for et, element in p_mw.index]
            setpoints = pd.DataFrame({"p_mw": p_mw, "q_mvar": plan.q_mvar.loc[step], "vm_pu": vm_pu})
            solved = judge.confirmed(self.at(step), setpoints)
            total, size = total + judge.cost(solved) * self.step_h, size + abs(judge.cost(solved)) * self.step_h
            exchange = solved.res_ext_grid[["p_mw", "q_mvar"]].sum()
            assert np.allclose(plan.exchange.loc[step], exchange, rtol=0, atol=1e-6)
            peak = max(peak, exchange.p_mw)
            p = p_mw.get("storage", pd.Series(dtype=float))
            energy = retention * energy + (p.clip(lower=0) * efficiency + p.clip(upper=0) / efficiency) * self.step_h
            now = solved.storage.loc[storage.index]
            assert ((energy >= now.min_e_mwh - 1e-9) & (energy <= now.max_e_mwh + 1e-9)).all()
            assert np.allclose(plan.soc_percent.loc[step], 100 * energy / storage.max_e_mwh, rtol=0, atol=1e-6)
            assert np.allclose(plan.vm_pu.loc[step], solved.res_bus.vm_pu, rtol=0, atol=1e-6, equal_nan=True)
        assert free_end or (energy >= start - 1e-9).all()
        peak_cost = (plan.options["peak_eur_per_mw"] or 0.0) * peak
        assert abs(plan.cost - total - peak_cost) <= 1e-6 * (size + peak_cost) + 1e-9
        if plan.energy_needs is not None:
            self.confirm_needs(plan)

    def confirm_needs(self, plan):
        left = plan.p_mw["load"][plan.energy_needs.element.unique()].copy()
        for need in plan.energy_needs.itertuples():
            inside = (left.index >= need.start) & (left.index < need.end)
            drawn = left.loc[inside, need.element].sum() * self.step_h
            assert abs(drawn - need.delivered_mwh) <= 1e-10 and drawn <= need.e_mwh + 1e-10
            left.loc[inside, need.element] = 0.0
        assert not left.to_numpy().any()


def add_battery(net, bus, power_mw, max_e_mwh, soc_percent, **more):
    limits = {"min_p_mw": -power_mw, "max_p_mw": power_mw, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    return pp.create_storage(net, bus, 0.0, max_e_mwh, soc_percent=soc_percent, controllable=True, **limits | more)


def add_charger(net, bus, max_p_mw, **more):
    limits = {"min_p_mw": 0.0, "max_p_mw": max_p_mw, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    return pp.create_load(net, bus, 0.0, controllable=True, **limits | more)


def needs(*rows, **more):
    return pd.DataFrame(rows, columns=["element", "start", "end", "e_mwh"]).assign(**more)


def add_pv(net, bus, max_p_mw, max_q_mvar=0.0):
    limits = {"min_p_mw": 0.0, "max_p_mw": max_p_mw, "min_q_mvar": -max_q_mvar, "max_q_mvar": max_q_mvar}
    return pp.create_sgen(net, bus, 0.0, controllable=True, **limits)


def grid_prices(net, prices):
    """The row's label is neither its place nor its element, and the table itself gives it no price."""
    row = pp.create_poly_cost(net, net.ext_grid.index[0], "ext_grid", cp1_eur_per_mw=0.0, index=7)
    return {PRICE: pd.DataFrame({row: prices}, dtype=float)}


def shaped(shape, values):
    return pd.DataFrame(np.outer(shape, values), columns=values.index)


def two_bus(prices, max_i_ka=1.0, step_h=1.0):
    """A 1 MW load behind a 10 kV line of 1 + 0.5j ohm."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 10.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 1.0, 0.5, 0.0, max_i_ka, max_loading_percent=100.0)
    pp.create_load(net, 1, 1.0)
    return Case(net, grid_prices(net, prices), step_h)


def case33bw_day(meshed=False):
    """Three batteries and three PV plants. The voltage limits the PV at noon and the charging at night."""
    net = pn.case33bw()
    net.poly_cost = net.poly_cost.iloc[:0]
    net.ext_grid["min_p_mw"] = -10.0
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.91, 1.05
    net.line["max_loading_percent"] = 100.0
    net.line["in_service"] |= meshed
    for bus, max_p_mw in ((15, 3.0), (24, 1.5), (31, 3.0)):
        add_pv(net, bus, max_p_mw, max_q_mvar=0.2)
    add_battery(net, 17, 0.8, 2.0, 20.0, min_e_mwh=0.2, efficiency_percent=95.0, index=4)
    add_battery(net, 21, 0.5, 1.0, 50.0, min_e_mwh=0.0, efficiency_percent=97.0, index=9)
    add_battery(net, 32, 0.6, 2.4, 30.0, min_e_mwh=0.4, efficiency_percent=90.0, index=2)
    profiles = grid_prices(net, HOURLY_PRICES) | {("sgen", "max_p_mw"): shaped(HOURLY_SUN, net.sgen.max_p_mw)}
    profiles |= {("load", name): shaped(np.divide(HOURLY_LOAD, 100), net.load[name]) for name in ("p_mw", "q_mvar")}
    return Case(net, profiles, 1.0)


def simbench_days(days=1):
    """Quarter hours from 26 May, with the net's own batteries and curtailable PV. The transformer limits the export."""
    import simbench

    net = simbench.get_simbench_net("1-LV-rural1--2-sw")
    year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    first = int(net.profiles["load"].time.str.startswith("26.05.2016").to_numpy().argmax())
    profiles = {key: frame.iloc[first : first + 96 * days] for key, frame in year.items() if key[0] != "storage"}
    net.profiles = {}
    net.storage = net.storage.drop(columns="self-discharge_percent_per_day").assign(
        controllable=True, soc_percent=20.0, max_p_mw=net.storage.sn_mva, efficiency_percent=95.0
    )
    net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=net.sgen.p_mw, min_q_mvar=0.0, max_q_mvar=0.0)
    profiles["sgen", "max_p_mw"] = sun = profiles.pop(("sgen", "p_mw"))
    prices = np.tile(np.interp(np.arange(96) / 4, range(24), HOURLY_PRICES), days)
    return Case(net, profiles | grid_prices(net, pd.Series(prices, sun.index)), 0.25)


def overnight(rng, units, steps=96):
    """Each car arrives from four to eight in the evening and leaves in the morning, in a day from noon."""
    stays = [(rng.integers(16, 32), rng.integers(70, 82), rng.uniform(0.012, 0.045)) for _ in units]
    return needs(*((unit, a * steps // 96, b * steps // 96, e) for unit, (a, b, e) in zip(units, stays, strict=True)))


def from_noon(hourly, steps=96):
    return np.roll(np.interp(np.arange(steps) * 24 / steps, range(24), hourly), steps // 2)


def village():
    """46 cars on a SimBench feeder in January. All can be served, but not all in the cheapest hours."""
    import simbench

    net = simbench.get_simbench_net("1-LV-rural2--2-sw")
    year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    day = np.roll(np.flatnonzero(net.profiles["load"].time.str.startswith("20.01.2016")), 48)
    profiles = {key: frame.iloc[day].reset_index(drop=True) for key, frame in year.items() if key[0] != "storage"}
    net.profiles = {}
    net.storage = net.storage.iloc[:0]
    net.load["controllable"] = net.sgen["controllable"] = net.ext_grid["controllable"] = False
    homes = net.load.bus[net.load.profile.str.startswith("H0")].to_numpy()[::2]
    wanted = overnight(np.random.default_rng(1), [add_charger(net, bus, 0.011) for bus in homes])
    return Case(net, profiles | grid_prices(net, from_noon(HOURLY_PRICES)), 0.25), wanted


def ieee_day(steps=96):
    """A car on the own phase of each of the 55 customers of the IEEE European LV feeder."""
    net = ieee_feeder("asymmetric_load")
    net.poly_cost = net.poly_cost.iloc[:0]
    is_car = net.asymmetric_load.controllable
    load = from_noon(HOURLY_LOAD, steps) / 100
    profiles = {("asymmetric_load", name): shaped(load, net.asymmetric_load[name][~is_car]) for name in P + Q}
    wanted = overnight(np.random.default_rng(1), is_car.index[is_car], steps).assign(et="asymmetric_load")
    return Case(net, profiles | grid_prices(net, from_noon(HOURLY_PRICES, steps)), 24 / steps), wanted


def random_case(seed, meshed=False, steps=6):
    """A random net with two more batteries, and with loads and prices, some negative, that vary."""
    net, rng = (random_meshed_net if meshed else random_net)(seed), np.random.default_rng([seed, 2])
    mva, step_h = net.trafo.sn_mva.iloc[0], float(rng.choice([0.25, 1.0]))
    plain = net.load.bus[~net.load.filter(like="const_").any(axis=1) & ~net.load.controllable]
    for bus in rng.choice(plain, 2):
        add_battery(net, bus, rng.uniform(0.05, 0.4) * mva, 1.0, 0.0)
    count = len(net.storage)
    net.storage["max_e_mwh"] = net.storage.max_p_mw * step_h * rng.uniform(0.5, 3.0, count)
    net.storage["min_e_mwh"] = net.storage.max_e_mwh * rng.choice([0.0, 0.1], count)
    net.storage["soc_percent"] = rng.choice([10.0, 50.0, 100.0], count)
    net.storage["efficiency_percent"] = rng.choice([85.0, 95.0, 100.0, np.nan], count)
    grid = net.poly_cost.index[net.poly_cost.et == "ext_grid"][0]
    loads = net.load.p_mw[~net.load.controllable]
    profiles = {
        PRICE: pd.DataFrame({grid: rng.normal(1.0, 1.0, steps)}),
        ("load", "p_mw"): shaped(rng.uniform(0.9, 1.1, steps), loads),
    }
    return Case(net, profiles, step_h)


def best_arbitrage(prices, power_mw, max_e_mwh, soc_percent, efficiency, import_mw=np.inf, wear=0.0):
    """The least cost of one battery with hourly steps and no network, by a MILP with a binary for each direction."""
    n, start = len(prices), soc_percent / 100 * max_e_mwh
    eye, zero, before = np.eye(n), np.zeros((n, n)), np.tri(n)
    least = np.append(np.zeros(n - 1), start)
    rows = [
        LinearConstraint(
            np.hstack([efficiency * before, -before / efficiency, zero]), least - start, max_e_mwh - start
        ),
        LinearConstraint(np.hstack([eye, zero, -power_mw * eye]), ub=0.0),
        LinearConstraint(np.hstack([zero, eye, power_mw * eye]), ub=power_mw),
    ]
    cost, bounds = (
        np.concatenate([np.add(prices, wear), np.subtract(wear, prices), np.zeros(n)]),
        Bounds(0, np.repeat([import_mw, np.inf, 1], n)),
    )
    return milp(cost, constraints=rows, integrality=np.repeat([0, 0, 1], n), bounds=bounds).fun


def copper_plate(prices, power_mw, max_e_mwh, soc_percent, efficiency):
    """The same battery, at the slack's own bus."""
    case = two_bus(prices)
    case.net.load["p_mw"] = 0.0
    add_battery(case.net, 0, power_mw, max_e_mwh, soc_percent, efficiency_percent=100 * efficiency)
    return case
