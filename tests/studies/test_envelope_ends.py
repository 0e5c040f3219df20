"""A range ends only at a limit that widening it would approach, and names that limit. pp.runpp is the judge."""

import logging

import numpy as np
import pandapower as pp
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._search.envelopes import spread

from ..support import feeders, unbalanced
from ..support.judge import confirmed, replay, violations
from ..support.pitfalls import MV_CABLE, chain, mv_feeder, plant
from .test_envelopes import corners, use


def proofs(caplog):
    return sum(record.getMessage().startswith("proof") for record in caplog.records)


@pytest.fixture(autouse=True)
def logged(caplog):
    caplog.set_level(logging.DEBUG, "pp_polyrestrict._search.envelopes")


@pytest.mark.slow
def test_sites_whose_export_lowers_a_full_feeder_are_not_stopped_by_it():
    """Three sites share a feeder. A little export elsewhere raises its voltage, and more lowers it."""
    simbench = pytest.importorskip("simbench")
    net = simbench.get_simbench_net("1-MV-rural--0-sw")
    for (table, column), cases in simbench.get_absolute_values(net, profiles_instead_of_study_cases=False).items():
        if len(cases.columns):
            net[table][column] = cases.loc["hW"]
    net.sgen["controllable"] = False
    for bus in (18, 20, 24, 36, 84):
        plant(net, bus, 10.0)
    envelopes = pr.operating_envelopes(net, rule="equal")
    assert (envelopes.max_p_mw.iloc[3:] > 6.5).all()
    for site in (3, 4):
        confirmed(net, use(envelopes, np.arange(5) == site))
        wider = envelopes.assign(max_p_mw=1.03 * envelopes.max_p_mw)
        assert violations(replay(net, use(wider, np.arange(5) == site)))


def test_a_tie_that_neither_extreme_loads_ends_the_ranges_at_the_first_proof(caplog):
    net, left = mv_feeder([2.0])
    right = chain(net, 0, [2.0], MV_CABLE)
    tie = pp.create_line(net, left[0], right[0], 1.0, MV_CABLE, max_loading_percent=10.0)
    for bus in (*left, *right):
        plant(net, bus, 3.0)
    envelopes = pr.operating_envelopes(net)
    assert (envelopes.max_limit == f"line {tie} max_loading_percent").all()
    loading = [confirmed(net, corner).res_line.loading_percent[tie] for corner in corners(envelopes)[1:3]]
    assert min(loading) > 9.9
    assert proofs(caplog) == 1


@pytest.mark.slow
def test_the_first_order_of_uncertain_demand_sizes_a_box_as_the_proofs_do(monkeypatch):
    net = unbalanced.street()
    net.bus["max_unbalance_percent"] = 0.8
    unbalanced.add_unit(net, "asymmetric_load", 3, "ab", 0.06)
    by_proofs = pr.operating_envelopes(net, three_phase=True, uncertainty=0.2)
    monkeypatch.setattr(spread, "_FEW_ROWS", 0)
    by_slopes = pr.operating_envelopes(net, three_phase=True, uncertainty=0.2)
    columns = ["max_p_a_mw", "max_p_b_mw"]
    assert (by_proofs[columns] < 0.06).all(axis=None)
    np.testing.assert_allclose(by_slopes[columns], by_proofs[columns], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least_mw"), [("cigre_mv_with_chp", 64.5), ("mv_oberrhein_closed", 77.5)])
def test_import_and_export_on_a_mesh_lose_nothing_to_the_proof(name, least_mw, caplog):
    net = feeders.envelope_study(feeders.MESHES[name], "mixed")
    envelopes = pr.operating_envelopes(net)
    assert envelopes.max_p_mw.sum() > least_mw and proofs(caplog) <= 2
    exports = envelopes.index.get_level_values("et") == "sgen"
    for in_use in (exports, ~exports):
        confirmed(net, use(envelopes, in_use))
