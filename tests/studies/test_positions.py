"""Tap positions and shunt steps as decisions, against pp.runpp at every combination."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._search.discrete.choice import Candidate, Choice, Search, Trial
from pp_polyrestrict._search.optimise import optimise
from pp_polyrestrict._search.start import feasible_start

from ..support.judge import bisect, confirmed, cost, losses, run_pf, violations
from ..support.relaxed import BAND, chain
from ..support.tapped import (
    add_street,
    add_unit,
    brute_force,
    each_combination,
    random_tapped,
    set_cells,
    sunny_village,
    tap_changer,
    village,
)


def applied(net, result):
    """A plain power flow after `apply`, which must keep the limits and agree with the net's results."""
    there = copy.deepcopy(net)
    result.apply(there)
    assert not violations(run_pf(there))
    assert np.allclose(there.res_bus[["vm_pu", "va_degree"]], net.res_bus[["vm_pu", "va_degree"]], atol=1e-6)
    return there


def most_power(net, units, load_factors=(1.0,), table="sgen"):
    """The largest common share of these units at each position, by bisection with pp.runpp."""

    def fits(share):
        there[table].loc[units, "p_mw"] = share * there[table].max_p_mw[units]
        for factor in load_factors:
            there.load["scaling"] = factor
            if violations(run_pf(there)):
                return False
        return True

    found = {}
    for positions, there in each_combination(net):  # noqa: B007
        if fits(0.0):
            found[positions] = bisect(fits, 0.0, 1.0, rounds=11)
    return found


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_the_least_losses_of_all_combinations(seed):
    net = random_tapped(seed)
    costs, result = brute_force(net), pr.runopp(net)
    there = applied(net, result)
    assert result.cost == pytest.approx(costs[tuple(result.positions)], abs=1e-7)
    assert cost(there) <= min(costs.values()) + 1e-4 * losses(there)
    assert result.stop_reason == "converged"
    assert not result.notes


@pytest.mark.parametrize(("uncertainty", "factors"), [(None, [1.0]), (0.5, [0.5, 1.5])])
def test_the_tap_that_lets_most_power_in(uncertainty, factors):
    net = sunny_village(tap_changer(2, 2.5), load_mw=0.06)
    before, shares = copy.deepcopy(net), most_power(net, [0], factors)
    result = pr.runopp(net, uncertainty=uncertainty)
    assert net.trafo.equals(before.trafo)
    assert result.positions.to_dict() == {("trafo", 3): max(shares, key=shares.get)[0]}
    assert result.positions.dtype == np.int64
    assert -result.cost == pytest.approx(0.15 * max(shares.values()), rel=2e-2)
    there = applied(net, result)
    for table in result.iterates:
        confirmed(there, table)


@pytest.mark.slow
def test_fairness_takes_the_tap_with_the_largest_common_share():
    net = sunny_village(tap_changer(2, 2.0))
    add_unit(net, "sgen", 3, 0.1)
    shares, result = most_power(net, [0, 1]), pr.runopp(net, fairness="proportional")
    assert tuple(result.positions) == max(shares, key=shares.get) != (0,)
    assert (net.res_sgen.p_mw / net.sgen.max_p_mw).min() == pytest.approx(max(shares.values()), abs=1e-3)
    applied(net, result)


@pytest.mark.slow
def test_fairness_among_loads_takes_the_tap_with_the_largest_common_share():
    net = village(tap_changer(2, 1.0, position=1), load_mw=0.02)
    add_unit(net, "load", 3, 0.1)
    add_unit(net, "load", 5, 0.1)
    chargers = net.load.index[-2:]
    shares, result = most_power(net, chargers, table="load"), pr.runopp(net, fairness="proportional")
    assert tuple(result.positions) == max(shares, key=shares.get) != (1,)
    assert net.res_load.p_mw[chargers].to_numpy() / 0.1 == pytest.approx(max(shares.values()), abs=1e-3)
    applied(net, result)


def test_another_kind_of_choice_needs_only_its_cases_and_its_proposals():
    """Which of three lines feeds a load. The least resistance has the least losses."""

    class Lines(Choice):
        present = np.array([0])

        def stack_at(self, setting):
            net = chain(20.0, [[3 + 1j, 1 + 1j, 2 + 1j][setting.item()]], **BAND)
            pp.create_load(net, 1, 2.0)
            return stack([read_net(net, Purpose()).problem])

        def proposals(self, search):
            yield from (Candidate(np.array([line]), search.u) for line in (1, 2))

    def solve(start, widely):
        return optimise(start, widely=widely)

    lines, u = Lines(), np.ones(1)
    first = Trial.solved(lines.present, solve(feasible_start(lines.formulation_at(lines.present), u), True))
    assert Search(lines, solve, first, u, tolerance=1e-5, deadline=np.inf).best_trial().setting.item() == 1


@pytest.mark.parametrize(("max_p_mw", "present"), [(0.01, 0), (0.01, 2), (0.06, 0), (0.06, -4), (0.06, 4)])
def test_among_equal_costs_the_tap_moves_least(max_p_mw, present):
    net = sunny_village(tap_changer(4, 1.0, position=present), max_p_mw, load_mw=0.02)
    full = copy.deepcopy(net)
    full.sgen["p_mw"] = max_p_mw
    fitting = [position for (position,) in brute_force(full)]
    assert len(fitting) > 1
    assert pr.runopp(net).positions.item() == min(fitting, key=lambda position: abs(position - present))


def test_many_stations_each_get_their_own_best_tap():
    net, wanted = village(tap_changer(2, 2.5) | {"controllable": False}), []
    for k in range(14):
        bus = pp.create_bus(net, 0.4, min_vm_pu=0.95, max_vm_pu=1.05)
        trafo = pp.create_transformer(net, 0, bus, "0.4 MVA 20/0.4 kV")
        set_cells(net, "trafo", trafo, tap_changer(2, 2.5))
        end = add_street(net, bus, "NAYY 4x150 SE", 0.8, 1, 0.0)[0]
        # With no other load the busbar stays within its limits from -1 to 2. A small plant needs no help.
        add_unit(net, *[("sgen", end, 0.2), ("load", end, 0.2), ("sgen", end, 0.01)][k % 3])
        wanted.append([2, -1, 0][k % 3])
    result = pr.runopp(net)
    assert result.positions.tolist() == wanted
    applied(net, result)


def test_a_net_that_only_another_position_fits():
    net = village(tap_changer(4, 2.5, position=2), load_mw=0.15)
    assert list(brute_force(net)) == [(-1,)]
    assert pr.runopp(net).positions.item() == -1
    assert pr.runopp(net, time_limit_s=0, max_iterations=0).positions.item() == -1


def test_infeasibility_is_proved_only_over_all_positions():
    net = village(tap_changer(2, 2.5), load_mw=0.15)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.965, 1.03
    assert not brute_force(net)
    with pytest.raises(pr.InfeasibleError, match="at any position") as few:
        pr.runopp(net)
    pp.create_shunt(net, 1, 1e-6, max_step=100, controllable=True)
    with pytest.raises(pr.InfeasibleError, match="some may exist") as many:
        pr.runopp(net)
    assert few.value.proved
    assert not many.value.proved


def test_a_study_that_keeps_the_positions_proves_no_infeasibility():
    net = village(tap_changer(4, 2.5, position=2), load_mw=0.15)
    add_unit(net, "load", 5, 0.1)
    with pytest.raises(pr.InfeasibleError, match="kept where they are") as caught:
        pr.flexibility_area(net)
    assert not caught.value.proved


def test_a_limit_on_time_or_steps_leaves_the_positions():
    net = sunny_village()
    for limit, reason in (({"time_limit_s": 0}, "time_limit"), ({"max_iterations": 0}, "max_iterations")):
        result = pr.runopp(net, **limit)
        assert (result.positions.item(), result.stop_reason) == (0, reason)
        applied(net, result)


def test_the_bound_holds_over_all_positions_or_is_not_given():
    net = village(tap_changer(2, 1.0, position=2))
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    costs, bound = brute_force(net), pr.lower_bound(net)
    assert min(costs.values()) - 1e-6 <= bound.cost <= min(costs.values()) + 1e-9
    assert tuple(bound.positions) == min(costs, key=costs.get)
    assert pr.runopp(net, bound=True).lower_bound == bound.cost
    pp.create_shunt(net, 9, -0.001, max_step=20, controllable=True)
    with pytest.warns(pr.PolyrestrictWarning, match="No lower bound"):
        result = pr.runopp(net, bound=True)
    assert (result.lower_bound, result.gap, len(result.notes)) == (None, None, 1)
    with pytest.raises(pr.UnsupportedNetError, match="combinations"):
        pr.lower_bound(net)


@pytest.mark.slow
def test_profiles_get_positions_for_each_step():
    net = village(tap_changer(3, 2.5))
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    slack = pd.DataFrame({0: [1.02, 0.97, 1.05, 1.02]}, list("abcd"))
    result = pr.run_profiles(net, {("ext_grid", "vm_pu"): slack}, cross_check_every=1, progress=False)
    assert (result.positions.dtypes == np.int64).all()
    for step, vm_pu in slack[0].items():
        net.ext_grid["vm_pu"] = vm_pu
        costs = brute_force(net)
        assert tuple(result.positions.loc[step]) == min(costs, key=costs.get)
        assert result.steps.cost[step] == pytest.approx(min(costs.values()))
    assert pickle.loads(pickle.dumps(result)).positions.equals(result.positions)


def test_a_step_with_no_answer_has_no_positions():
    loads = {("load", "p_mw"): pd.DataFrame({7: [0.01, 0.5]})}
    with pytest.warns(pr.PolyrestrictWarning, match="no answer"):
        result = pr.run_profiles(village(tap_changer(1, 2.5)), loads, progress=False)
    assert result.positions["trafo", 3].isna().tolist() == [False, True]
    assert pd.api.types.is_integer_dtype(result.positions["trafo", 3])
