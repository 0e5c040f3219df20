"""What is refused and what is warned of in the options `cases` and `outages`."""

import copy

import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr

from ..support.town import MOVING, TOWN, notes, random_cases, read


@pytest.fixture
def net():
    return copy.deepcopy(TOWN)


def test_only_an_outage_that_cuts_something_off_is_warned_of(net):
    net.load[[name for name in net.load if name.startswith("const_")]] = 0.0
    assert notes(net, outages={"line": {"index": [10, 9, 4]}, "trafo": {"index": [0]}}) == ""
    assert "line 6 (load 2, sgen 0, gen 0), line 3 (load 3, ward 0)." in notes(net, outages={"line": {"index": [6, 3]}})


def test_emergency_columns_count_only_with_outages(net):
    net.bus["max_vm_pu_nminus1"] = 1.1
    assert "'max_vm_pu_nminus1' in net.bus limits nothing" in notes(net, outages="all")
    net.line["max_loading_percent_nminus1"] = "high"
    net.bus["max_vm_nminus1_pu"] = 0.88
    assert notes(net, cases=random_cases(net, MOVING)) == ""
    with pytest.raises(pr.InvalidNetError) as error:
        read(net, outages="all")
    assert "line 10: max_loading_percent_nminus1 is no number" in str(error.value)
    assert "bus 3: min_vm_pu is above max_vm_nminus1_pu" in str(error.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outages": "every"}, "'every'. Use \"all\""),
        ({"outages": [3, 4]}, "outages is a list"),
        ({"outages": {}}, "names no element"),
        ({"outages": {"bus": {"index": [3]}}}, "the key 'bus'"),
        ({"outages": {"line": [3]}}, 'a list under "index"'),
        ({"outages": {"line": {"index": 3}}}, 'a list under "index"'),
        ({"outages": {"line": {"index": [3.5]}}}, "3.5, which is no index"),
        ({"outages": {"line": {"index": [True]}}}, "True, which is no index"),
        ({"outages": {"line": {"index": [3, 99]}}}, "line 99, which the net does not have"),
        ({"outages": {"line": {"index": [4]}}}, "line 4, which is out of service already"),
        ({"cases": pd.DataFrame({0: [1.0]})}, "cases is a DataFrame"),
        ({"cases": {}}, "all empty"),
        ({"cases": {("load", "p_mw"): pd.DataFrame({0: []})}}, "no rows"),
        ({"cases": {("load", "p_mw"): pd.DataFrame({9: [1.0]})}}, "load 9 is not in the net"),
    ],
)
def test_bad_options_are_named(net, options, message):
    net.line.loc[4, "in_service"] = False
    with pytest.raises(pr.OptionError, match=message):
        read(net, **options)


def test_a_fault_names_its_case(net):
    cases = {("bus", "min_vm_pu"): pd.DataFrame({4: [0.9, 1.2]}, ["fine", "odd"])}
    with pytest.raises(pr.InvalidNetError, match="In case odd, bus 4: min_vm_pu is above"):
        read(net, cases=cases).reading(1)


def test_an_outage_at_one_end_of_a_dcline_is_refused(net):
    pp.create_dcline(net, 9, 7, 0.1, 1.0, 0.0, 1.0, 1.0, max_p_mw=1.0)
    with pytest.raises(pr.UnsupportedNetError, match="After the outage of line 6, dcline 0: only one of its ends"):
        read(net, outages={"line": {"index": [6]}}).reading(1)
