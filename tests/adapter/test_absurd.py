"""A value that no grid has gets an error that names it, before anything computes with it."""

import numpy as np
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import TABLES, Purpose, read_net

from ..support.pitfalls import curtailed
from .test_reading import every_element


@pytest.mark.parametrize("value", [1e200, -1e200, 10**400])
def test_every_required_number_is_named(value):
    net = every_element()
    spoilt = []
    for name, table in TABLES.items():
        for column in (*table.required, *table.positive, *table.zero_if_empty):
            if len(net[name]) and column in net[name] and column != "element":
                net[name][column] = pd.Series([value] * len(net[name]), net[name].index, object)
                spoilt.append((name, column))
    net.sgen["controllable"] = False
    with pytest.raises(pr.InvalidNetError) as caught:
        pr.runopp(net)
    for name, column in spoilt:
        if name != "load":  # its only row is out of service
            assert any(fault.startswith(f"{name} ") and f": {column} is" in fault for fault in caught.value.faults)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("bus", "vn_kv", 1e-200),
        ("bus", "min_vm_pu", 1e200),
        ("bus", "max_vm_pu", 1e-200),
        ("ext_grid", "vm_pu", 1e200),
        ("line", "max_i_ka", 1e-200),
        ("line", "max_loading_percent", 1e-200),
        ("line", "to_bus", 1e200),
        ("sgen", "p_mw", 1e200),
        ("sgen", "cos_phi_fixed", 1e-200),
        ("sgen", "max_p_mw", -1e200),
        ("poly_cost", "cp2_eur_per_mw2", 1e200),
    ],
)
def test_one_absurd_cell(table, column, value):
    net = curtailed()
    net[table][column] = value
    with pytest.raises(pr.InvalidNetError, match=f"{table} 0: {column} is"):
        pr.runopp(net)


def test_a_huge_limit_is_none():
    net, without = curtailed(), curtailed()
    for each, value in ((net, 1e99), (without, np.nan)):
        each.line["max_loading_percent"] = each.ext_grid["max_p_mw"] = each.sgen["sn_mva"] = value
        each.ext_grid["min_q_mvar"] = each.bus["min_vm_pu"] = -value
    assert pr.runopp(net, enforce_sn_mva=True).cost == pr.runopp(without).cost


@pytest.mark.parametrize(
    "key", [("load", "p_mw"), ("ext_grid", "vm_pu"), ("sgen", "min_p_mw"), ("poly_cost", "cp0_eur")]
)
def test_in_a_profile(key):
    with pytest.raises(pr.OptionError, match=f"{key[0]} 0 is 1e.200 at time step 1"):
        pr.run_profiles(curtailed(), {key: pd.DataFrame({0: [1.0, 1e200]})}, progress=False)


@pytest.mark.parametrize(
    "cells", [{"share": 1e200}, {"max_p_mw": 1e200}, {"share": np.inf}, {"min_q_mvar": -(10**400)}]
)
def test_in_the_uncertainty(cells):
    table = pd.DataFrame([cells], pd.MultiIndex.from_tuples([("load", 0)]), dtype=object)
    with pytest.raises(pr.OptionError, match="uncertainty"):
        pr.runopp(curtailed(), uncertainty=table)


def test_a_huge_base():
    net = curtailed()
    net.sn_mva = 1e200
    with pytest.raises(pr.InvalidNetError, match=r"net\.sn_mva"):
        read_net(net, Purpose())


@pytest.mark.parametrize(
    ("table", "column", "text"),
    [
        ("trafo", "vn_hv_kv", "ratio"),
        ("trafo3w", "tap_pos", "ratio"),
        ("impedance", "rft_pu", "impedance from one end"),
    ],
)
def test_numbers_that_are_absurd_together(table, column, text):
    net = every_element()
    net[table][column] = 2e6
    with pytest.raises(pr.InvalidNetError, match=f"{table} 0: its {text}"):
        pr.runopp(net)
