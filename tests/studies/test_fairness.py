"""Fair shares for flexible loads, alone and beside plants. The right shares come from bisection with pp.runpp."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import fsolve

import pp_polyrestrict as pr

from ..support import unbalanced
from ..support.judge import bisect, confirmed, run_pf, violations
from ..support.pitfalls import MV_CABLE, chain, mv_feeder
from ..support.tapped import add_unit, each_combination, tap_changer, village


def chargers():
    """Two on a long feeder, where the near one could take all, and one on a feeder of its own."""
    net, buses = mv_feeder([8.0, 8.0])
    own = chain(net, 0, [9.0], MV_CABLE)
    for bus, p_mw in zip([*buses, *own], (8.0, 6.0, 9.0), strict=True):
        add_unit(net, "load", bus, p_mw)
    return net


def fair_shares(net, **options):
    result = pr.runopp(net, fairness="proportional", **options)
    confirmed(net, result.setpoints)
    return pd.Series({unit: p_mw / net[unit[0]].max_p_mw[unit[1]] for unit, p_mw in result.setpoints.p_mw.items()})


def largest_share(net, table, units):
    """Of these units together, while the others stand idle."""
    net = copy.deepcopy(net)

    def holds(share):
        net[table].loc[units, "p_mw"] = share * net[table].max_p_mw[units]
        return not violations(run_pf(net))

    return bisect(holds, 0.0, 1.0, 13)


@pytest.fixture(scope="module")
def right_for_chargers():
    common = largest_share(chargers(), "load", [0, 1])
    return [common, common, largest_share(chargers(), "load", [2])]


@pytest.mark.parametrize(("own_price", "slack_price"), [(-1.0, None), (-80.0, 50.0), (None, None)])
def test_loads_share_a_bottleneck(own_price, slack_price, right_for_chargers):
    net = chargers()
    net.poly_cost = net.poly_cost.iloc[:0] if own_price is None else net.poly_cost.assign(cp1_eur_per_mw=own_price)
    if slack_price is not None:
        pp.create_poly_cost(net, 0, "ext_grid", slack_price)
    np.testing.assert_allclose(fair_shares(net), right_for_chargers, rtol=1e-3)


@pytest.mark.slow
def test_over_profiles(right_for_chargers):
    net = chargers()
    wanted = pd.DataFrame([share * net.load.max_p_mw for share in (0.1, 1.0)], [0, 1])
    steps = pr.run_profiles(net, {("load", "max_p_mw"): wanted}, fairness="proportional", progress=False)
    np.testing.assert_allclose(steps.p_mw["load"] / wanted, [[1.0] * 3, right_for_chargers], rtol=1e-3)


def test_a_load_that_is_not_worth_its_price_is_left_to_the_cost():
    net = chargers()
    net.poly_cost["cp1_eur_per_mw"] = [-80.0, -20.0, -80.0]
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    shares = fair_shares(net)
    assert shares["load", 1] == pytest.approx(0.0, abs=1e-5)
    assert shares["load", 0] == pytest.approx(largest_share(net, "load", [0]), rel=1e-3)


def test_a_storage_with_no_price_is_left_to_help():
    net = chargers()
    pp.create_storage(net, 2, 0.0, 9.0, controllable=True, min_p_mw=-1.0, max_p_mw=1.0, min_q_mvar=0.0, max_q_mvar=0.0)
    shares = fair_shares(net)
    assert shares["storage", 0] == pytest.approx(-1.0, abs=1e-3)
    assert shares["load", 0] == pytest.approx(shares["load", 1], rel=1e-3)


def test_a_load_needs_a_size():
    net = chargers()
    net.load.loc[1, "max_p_mw"] = np.nan
    with pytest.warns(pr.PolyrestrictWarning), pytest.raises(pr.InvalidNetError, match=r"load 1.*max_p_mw"):
        pr.runopp(net, fairness="proportional")


def station(tap=None):
    return village(tap or tap_changer(2, 2.0) | {"controllable": False}, load_mw=0.01)


@pytest.mark.parametrize(("plant_mw", "load_mw"), [(0.2, 0.12), pytest.param(0.04, 0.4, marks=pytest.mark.slow)])
def test_plants_and_loads_behind_one_transformer(plant_mw, load_mw):
    """Each kind makes room for the other, and could make more of it by giving its own far unit less."""
    net = station()
    for bus in (3, 5):
        add_unit(net, "sgen", bus, plant_mw)
    for bus in (6, 9):
        add_unit(net, "load", bus, load_mw)
    shares = fair_shares(net)

    def beyond_both_voltage_limits(common):
        net.sgen["p_mw"] = common[0] * plant_mw
        net.load.loc[shares["load"].index, "p_mw"] = common[1] * load_mw
        vm_pu = run_pf(net).res_bus.vm_pu
        return vm_pu[5] - 1.05, vm_pu[9] - 0.95

    of_plants, of_loads = fsolve(beyond_both_voltage_limits, [0.3, 0.3], xtol=1e-5, epsfcn=1e-8)
    np.testing.assert_allclose(shares["sgen"], of_plants, rtol=1e-3)
    np.testing.assert_allclose(shares["load"], of_loads, rtol=1e-3)


@pytest.mark.slow
def test_a_large_plant_and_a_large_load_behind_one_weak_line():
    """The load gets all that it wants, and the plant that much more than it could feed in alone."""
    net, buses = mv_feeder([12.0])
    add_unit(net, "sgen", buses[0], 400.0)
    add_unit(net, "load", buses[0], 200.0)
    alone_mw = 400.0 * largest_share(net, "sgen", [0])
    shares = fair_shares(net)
    assert shares["load", 0] == pytest.approx(1.0, abs=1e-3)
    assert 400.0 * shares["sgen", 0] == pytest.approx(200.0 + alone_mw, rel=1e-3)


@pytest.mark.slow
def test_on_three_phases():
    net = unbalanced.street()
    units = [unbalanced.add_unit(net, "asymmetric_load", bus, "a", 0.06) for bus in (2, 3)]
    result = pr.runopp_3ph(net, fairness="proportional")

    def holds(p_mw):
        net.asymmetric_load.loc[units, "p_a_mw"] = p_mw
        return unbalanced.excess(unbalanced.replayed(net)) <= 0

    np.testing.assert_allclose(result.setpoints.p_a_mw, bisect(holds, 0.0, 0.03, 11), rtol=2e-3)


@pytest.mark.slow
def test_with_a_tap():
    net = station(tap_changer(1, 2.0))
    for bus in (6, 9):
        add_unit(net, "load", bus, 0.2)
    loads = net.load.index[-2:]
    shares = {positions: largest_share(there, "load", loads) for positions, there in each_combination(net)}
    result = pr.runopp(net, fairness="proportional")
    assert tuple(result.positions) == max(shares, key=shares.get) != (0,)
    np.testing.assert_allclose(result.setpoints.p_mw / 0.2, max(shares.values()), rtol=2e-3)
