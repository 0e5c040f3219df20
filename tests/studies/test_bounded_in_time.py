"""A unit at the slack's bus may lack a limit in its table, where a profile or its energy holds it back."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr

from ..support.horizons import PRICE, add_battery, add_charger, needs

pytestmark = pytest.mark.filterwarnings("ignore:A limit is missing")
PRICES = {PRICE: pd.DataFrame({0: [10.0, 50.0, 20.0, 40.0]})}


@pytest.fixture
def net():
    net = pp.create_empty_network()
    grid = pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    pp.create_poly_cost(net, grid, "ext_grid", cp1_eur_per_mw=30.0)
    return net


def add_plant(net):
    pp.create_sgen(net, 0, 0.0, controllable=True, min_p_mw=0.0, min_q_mvar=0.0, max_q_mvar=0.0)


def test_a_need_gives_its_load_a_least_power(net):
    add_charger(net, 0, 1.0, min_p_mw=np.nan)
    plan = pr.schedule(net, PRICES, step_h=1.0, energy_needs=needs((0, 0, 4, 1.5)), progress=False)
    assert plan.p_mw["load", 0].tolist() == pytest.approx([1.0, 0.0, 0.5, 0.0], abs=1e-6)


def test_its_energy_holds_a_storage_back(net):
    add_battery(net, 0, np.nan, 2.0, 50.0)
    plan = pr.schedule(net, PRICES, step_h=1.0, progress=False)
    assert plan.p_mw["storage", 0].tolist() == pytest.approx([1.0, -2.0, 2.0, -1.0], abs=1e-6)


def test_a_profile_gives_the_limit(net):
    add_plant(net)
    sun = pd.DataFrame({0: [1.0, 2.0, np.inf, 0.0]})
    with pytest.warns(pr.PolyrestrictWarning, match="1 of 4 time steps have no answer"):
        series = pr.run_profiles(net, {("sgen", "max_p_mw"): sun}, progress=False)
    assert series.p_mw["sgen", 0].tolist() == pytest.approx([1.0, 2.0, np.nan, 0.0], abs=1e-6, nan_ok=True)
    assert "unbounded" in series.steps.message[2]


def test_profiles_that_cannot_bound_the_cost_leave_the_error_as_it_is(net):
    add_plant(net)
    pp.create_load(net, 0, 1.0)
    with pytest.raises(pr.InvalidNetError, match=r"sgen 0 has no max_p_mw.*unbounded"):
        pr.run_profiles(net, {("load", "p_mw"): pd.DataFrame({0: [1.0, 2.0]})}, progress=False)


def test_a_plant_that_nothing_holds_back_is_still_named(net):
    add_plant(net)
    with pytest.raises(pr.InvalidNetError, match=r"sgen 0.*unbounded.*max_p_mw"):
        pr.schedule(net, PRICES, step_h=1.0, progress=False)
