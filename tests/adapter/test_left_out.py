"""What reading leaves out or holds fixed is named, with its cure."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr

from ..support.pitfalls import MV_CABLE, chain, curtailed, plant

pytestmark = pytest.mark.filterwarnings("error::pp_polyrestrict.PolyrestrictWarning")


def test_a_cost_row_whose_element_is_gone():
    net = curtailed()
    expected = pr.runopp(net).cost
    row = pp.create_poly_cost(net, 7, "gen", cp1_eur_per_mw=20.0, cp0_eur=5.0)
    pp.create_pwl_cost(net, 99, "sgen", [[0.0, 1.0, 3.0]])
    with pytest.warns(pr.PolyrestrictWarning, match=rf"leaves out poly_cost {row} \(gen 7\), pwl_cost 0 \(sgen 99\)"):
        assert pr.runopp(net).cost == pytest.approx(expected)
    with pytest.warns(pr.PolyrestrictWarning) as caught:
        pr.run_profiles(net, {("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({row: [1.0]})}, progress=False)
    assert any("No effect of the profile" in str(warning.message) for warning in caught)


def test_with_only_such_rows_the_losses_are_minimised():
    net, without = curtailed(), curtailed()
    net.poly_cost["element"] = 99
    without.poly_cost = without.poly_cost.iloc[:0]
    with pytest.warns(pr.PolyrestrictWarning, match="leaves out"):
        assert pr.runopp(net).cost == pytest.approx(pr.runopp(without).cost)


@pytest.mark.parametrize("study", [pr.runopp, pr.operating_envelopes, pr.lower_bound, pr.restriction])
def test_a_unit_that_no_slack_reaches(study):
    net = curtailed()
    (end,) = chain(net, 2, [1.0], MV_CABLE)
    net.line.loc[2, "in_service"] = False
    plant(net, end, 2.0, min_p_mw=1.0)
    with pytest.warns(pr.PolyrestrictWarning, match="No slack reaches sgen 1, so it is unsupplied"):
        study(net)


def test_an_asymmetric_unit_in_a_balanced_study():
    net = curtailed()
    pp.create_asymmetric_sgen(net, 1)
    net.asymmetric_sgen[["controllable", "min_p_a_mw", "max_p_a_mw"]] = True, 0.0, 0.01
    with pytest.warns(pr.PolyrestrictWarning, match="asymmetric_sgen 0 as it is, though it is controllable"):
        pr.runopp(net)
    pr.hosting_capacity(net, [1], existing_violations="no_worse")  # which chooses no power anyway


def test_plants_that_pandapower_made_controllable():
    net = curtailed()
    pp.create_sgen(net, 1, 0.1, controllable=True, min_q_mvar=np.nan)
    with pytest.warns(pr.PolyrestrictWarning, match=r"sgen 1.*create_sgen\(controllable=True\).*controllable to False"):
        pr.runopp(net)
    net.sgen.loc[1, ["min_p_mw", "max_p_mw"]] = 0.0, 0.1
    with pytest.warns(pr.PolyrestrictWarning, match="A limit is missing"):
        assert "create_sgen" not in pr.runopp(net).notes[0]
