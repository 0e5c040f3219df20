"""Nets with no limit rows, where only the existence of a power flow ends a range. Closed forms say where it does."""

import numpy as np
import pandapower as pp
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._proofs import Range
from pp_polyrestrict._search.envelopes.boxes import Boxes
from pp_polyrestrict._studies.envelopes import answer

from ..support.judge import replay, run_pf
from ..support.pitfalls import NO_Q, curtailed
from .test_envelopes import corners

Z = 4 + 6j  # ohms
KV = 20.0


def grid(kv, buses, lines, **limits):
    net = pp.create_empty_network()
    pp.create_buses(net, buses, kv, **limits)
    pp.create_ext_grid(net, 0)
    for start, end, z in lines:
        pp.create_line_from_parameters(net, start, end, 1.0, z.real, z.imag, 0.0, 99.0)
    return net


def radial():
    return grid(KV, 3, [(0, 1, Z / 2), (1, 2, Z / 2)], min_vm_pu=0.0)


def meshed():
    """Two paths of 2 Z each lead to bus 2."""
    return grid(KV, 3, [(0, 1, Z), (1, 2, Z), (0, 2, 2 * Z)], min_vm_pu=0.0)


def nose_mw(table):
    """The most that a unit of unity power factor can draw or feed in behind Z."""
    return KV**2 / (2 * (abs(Z) + (Z.real if table == "load" else -Z.real)))


def add_unit(net, table):
    getattr(pp, f"create_{table}")(net, 2, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=3 * nose_mw(table), **NO_Q)
    return net


@pytest.mark.parametrize(
    ("build", "table", "rule"),
    [
        (radial, "load", "proportional"),
        (radial, "sgen", "max_total"),
        (meshed, "load", "equal"),
        (meshed, "sgen", "equal"),
    ],
)
def test_an_envelope_ends_before_the_nose(build, table, rule):
    net = add_unit(build(), table)
    envelopes = pr.operating_envelopes(net, rule=rule)
    assert 0.5 * nose_mw(table) < envelopes.max_p_mw.item() < nose_mw(table)
    assert envelopes.max_limit.item() == "voltage stability"


@pytest.mark.parametrize(("kind", "table"), [("load", "load"), ("generation", "sgen")])
@pytest.mark.parametrize("build", [radial, meshed])
def test_a_hosting_capacity_ends_before_the_nose(build, kind, table):
    p_mw, limit = pr.hosting_capacity(build(), [2], kind=kind).iloc[0]
    assert 0.5 * nose_mw(table) < p_mw < nose_mw(table)
    assert limit == "voltage stability"


@pytest.mark.parametrize("build", [radial, pytest.param(meshed, marks=pytest.mark.slow)])
def test_the_nose_moves_with_an_uncertain_load(build):
    net = add_unit(build(), "load")
    pp.create_load(net, 2, 0.4 * nose_mw("load"))
    left_mw = (1 - 1.5 * 0.4) * nose_mw("load")
    assert 0 < pr.operating_envelopes(net, uncertainty=0.5).max_p_mw.item() < left_mw
    assert 0 < pr.hosting_capacity(net, [2], kind="load", uncertainty=0.5).p_mw.item() < left_mw


@pytest.mark.slow
def test_where_every_voltage_is_held():
    """Between two voltages of equal size V, a line takes at most V^2 (R / |z|^2 + 1 / |z|), which is 132.4 MW."""
    z = 10 + 100j
    net = grid(110.0, 3, [(0, 1, 2 + 20j), (1, 2, z)], min_vm_pu=0.9, max_vm_pu=1.1)
    for bus in (1, 2):
        pp.create_gen(net, bus, 0.0, vm_pu=1.0, controllable=True, min_p_mw=0.0, max_p_mw=400.0)
    most_mw = 110.0**2 * (z.real / abs(z) ** 2 + 1 / abs(z))
    envelopes = pr.operating_envelopes(net)
    assert 0.3 * most_mw < envelopes.max_p_mw["gen", 1] < most_mw
    for corner in corners(envelopes):
        assert replay(net, corner).converged
    hosted_mw = pr.hosting_capacity(net, [2]).p_mw.item()
    assert 0.5 * most_mw < hosted_mw < most_mw
    pp.create_sgen(net, 2, hosted_mw)
    assert run_pf(net).converged


def test_the_table_is_the_box_that_passed_the_gate(monkeypatch):
    """A gate that takes only narrow boxes must show in the table, whatever the search believes."""
    passed, objection = [], Range.objection
    net = curtailed()

    def strict(claim, stack):
        found = "too wide" if claim.high.max() * net.sn_mva > 2.0 else objection(claim, stack)
        if found is None:
            passed.append(claim.high.item() * net.sn_mva)
        return found

    monkeypatch.setattr(Range, "objection", strict)
    max_p_mw = pr.operating_envelopes(net).max_p_mw.item()
    assert max_p_mw == passed[-1]
    assert 1.9 < max_p_mw <= 2.0


def test_a_corner_with_no_power_flow_fails_the_cross_check(monkeypatch):
    class Unsolved(Boxes):
        def solve(self, widths, probes):
            return [*super().solve(widths, probes)[:-1], None]

    monkeypatch.setattr(answer, "Boxes", Unsolved)
    with pytest.raises(pr.CrossCheckError, match="corner of most export"):
        pr.operating_envelopes(curtailed())


def test_no_units():
    envelopes = pr.operating_envelopes(radial())
    assert envelopes.empty
    assert np.isin(["min_p_mw", "max_p_mw", "min_limit", "max_limit"], envelopes.columns).all()
