"""The time steps that need no search, held against the same steps solved one by one, and against pp.runpp."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._studies.profiles import steps

from ..support import unbalanced
from ..support.pitfalls import MV_CABLE, NO_Q, mv_feeder, plant

pytestmark = pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")

SUN = np.array([0.0, 0.1, 0.3, 1.0, 0.9, 0.2, 0.1, 0.0])


def frame(columns):
    return pd.DataFrame(columns)


def sunny_day():
    """Two plants, which are curtailed at noon."""
    net, buses = mv_feeder([6.0, 8.0])
    pp.create_load(net, buses[0], 0.5, 0.1, index=7)
    for bus in buses:
        plant(net, bus, 8.0, -1.0, **NO_Q)
    return net, {("sgen", "max_p_mw"): frame({1: 8 * SUN, 0: 5 * SUN}), ("load", "p_mw"): frame({7: 1 - SUN / 2})}


def meshed(net, profiles):
    pp.create_line(net, 0, 2, 40.0, MV_CABLE)


def tied(net, profiles):
    net.sgen[["min_q_mvar", "max_q_mvar", "cos_phi_fixed"]] = [-0.5, 0.5, -0.98]


def priced(net, profiles):
    profiles["poly_cost", "cp1_eur_per_mw"] = frame({0: [-1.0, 2.0, 0.0, -1.0, -1.0, 3.0, -2.0, -1.0]})
    profiles["poly_cost", "cp0_eur"] = frame({1: SUN})


def with_a_moving_slack(net, profiles):
    profiles["ext_grid", "vm_pu"] = frame({0: [1.0, 1.01, 0.99, 1.0, 1.02, 1.06, 1.0, 0.97]})


def with_faults(net, profiles):
    profiles["sgen", "min_p_mw"] = frame({0: [0.0, 3.0, 0, 0, 0, 0, 0, 0]})
    profiles["sgen", "min_q_mvar"] = frame({1: [0.0, 0, 0.1, 0, 0, 0, 0, 0]})
    profiles["load", "p_mw"].loc[7] = 1e4


def with_a_plant_cut_off(net, profiles):
    dark = plant(net, pp.create_bus(net, 20.0), 1.0, -1.0, **NO_Q)
    profiles["sgen", "max_p_mw"][dark] = [1.0, 1, -1, 1, 1, 1, 1, 1]


def with_a_priced_slack(net, profiles):
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=-3.0)


def with_no_costs(net, profiles):
    net.poly_cost = net.poly_cost.iloc[:0]


def with_a_priced_load(net, profiles):
    pp.create_poly_cost(net, 7, "load", cp1_eur_per_mw=2.0)


def with_free_q(net, profiles):
    profiles["sgen", "max_q_mvar"] = frame({0: [0.0, 0, 1, 0, 0, 1, 0, 0]})


def as_it_is(net, profiles):
    pass


def compare(net, profiles, searched, monkeypatch, **options):
    alone = pr.run_profiles(net, profiles, progress=False, block_size=3, cross_check_every=0, **options)
    calls = []
    solve = steps.OPFJob.solve
    monkeypatch.setattr(steps.OPFJob, "solve", lambda job, *rest: calls.append(rest[0]) or solve(job, *rest))
    together = pr.run_profiles(net, profiles, progress=False, cross_check_every=2, **options)
    assert calls == searched
    assert together.steps.status.tolist() == alone.steps.status.tolist()
    assert together.steps.message.tolist() == alone.steps.message.tolist()
    assert together.steps.cost.to_numpy() == pytest.approx(alone.steps.cost, abs=1e-3, nan_ok=True)
    obvious = together.steps.index.difference(searched)
    for name in ("p_mw", "q_mvar", "vm_pu"):
        if getattr(alone, name) is not None:
            pd.testing.assert_frame_equal(getattr(together, name).loc[obvious], getattr(alone, name).loc[obvious])
    assert together.binding.step.tolist() == alone.binding.step.tolist()
    assert len(together.notes) == len(alone.notes)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("change", "options", "searched"),
    [
        (as_it_is, {}, [3, 4]),
        (with_faults, {}, [3, 4, 7]),
        slow(as_it_is, {"uncertainty": 0.5}, [3, 4]),
        slow(as_it_is, {"fairness": "proportional"}, [3, 4]),
        slow(meshed, {}, [3, 4]),
        slow(tied, {}, []),
        slow(priced, {}, [2, 3, 4]),
        slow(with_a_moving_slack, {}, [3, 4, 5]),
        slow(with_a_plant_cut_off, {}, [3, 4]),
        slow(with_a_priced_slack, {}, [1, 2, 3, 4, 5, 6]),
        slow(with_no_costs, {}, [1, 2, 3, 4, 5, 6]),
        slow(with_a_priced_load, {}, list(range(8))),
        slow(with_free_q, {}, [2, 3, 4, 5]),
    ],
)
def test_only_the_steps_that_need_it_are_searched(change, options, searched, monkeypatch):
    net, profiles = sunny_day()
    change(net, profiles)
    compare(net, profiles, searched, monkeypatch, **options)


@pytest.mark.slow
def test_on_three_phases(monkeypatch):
    net = unbalanced.street()
    unit = unbalanced.add_unit(net, "asymmetric_sgen", net.bus.index[-1], "a", 0.004)
    profiles = {("asymmetric_sgen", "max_p_a_mw"): frame({unit: np.where(SUN == 1, 0.2, 0.002 * SUN)})}
    compare(net, profiles, [3], monkeypatch, three_phase=True)


@pytest.mark.parametrize(("column", "limit", "beyond"), [("max_vm_pu", 1.01, 1.02), ("min_vm_pu", 0.99, 0.98)])
def test_a_slack_beyond_the_limits_of_its_own_bus_alone_is_infeasible(column, limit, beyond):
    net, buses = mv_feeder([1.0])
    plant(net, buses[0], 0.1, -1.0)
    net.bus.loc[net.ext_grid.bus, column] = limit
    profiles = {("ext_grid", "vm_pu"): frame({0: [1.0, limit, beyond, 1.0]})}
    result = pr.run_profiles(net, profiles, progress=False, cross_check_every=0)
    assert result.steps.status.tolist() == ["solved", "solved", "infeasible", "solved"]
