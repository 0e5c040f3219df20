"""The gate refuses a connection that the net cannot take."""

import numpy as np
import pandapower as pp
import pytest

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._proofs import Connection, NotProved, UnlimitedConnection, certify

from ..support import unbalanced
from ..support.judge import hosting_by_bisection
from ..support.pitfalls import MV_CABLE, curtailed


def at_bus(net, bus, per_mw, three_phase=False):
    """The stack, the present point and the demand of a new unit."""
    reading = read_net(net, Purpose(costs=False, dispatch=False, three_phase=three_phase))
    network = reading.problem.network
    shares = np.atleast_1d(per_mw).astype(complex) / network.base_mva
    demand = network.connection(reading.source.grid.bus_node[[bus]], shares).toarray()[0]
    return stack([reading.problem]), reading.formulation.power_flow(reading.present), demand


@pytest.mark.parametrize("is_ring", [False, True])
def test_a_connection_is_proved_with_its_own_demand(is_ring):
    net = curtailed()
    if is_ring:
        pp.create_line(net, 0, 2, 20.0, MV_CABLE, max_loading_percent=100.0)
    true_mw = hosting_by_bisection(net, [2], rounds=12, most_mw=16.0).item()
    cases, base, demand = at_bus(net, 2, -1.0)

    def point_at(p_mw):
        return base.formulation.under(base.problem.with_demand(p_mw * demand)).power_flow(base.u, base)

    assert certify(cases, Connection(point_at(true_mw), demand, true_mw)).claim.power == true_mw
    too_much = 1.01 * true_mw
    for evidence in (point_at(too_much), point_at(true_mw), base):
        with pytest.raises(NotProved):
            certify(cases, Connection(evidence, demand, too_much))


@pytest.mark.parametrize(
    ("bus", "per_mw", "column", "is_unlimited"),
    [
        (0, -1.0, "max_p_mw", True),
        (0, 1.0, "max_p_mw", False),
        (0, -1.0, "min_p_mw", False),
        (0, -1.0, "min_q_mvar", True),
        (0, -1.0 - 0.1j, "min_q_mvar", False),
        (1, -1.0, "max_p_mw", False),
    ],
)
def test_only_a_slack_with_no_limit_in_the_way_takes_any_power(bus, per_mw, column, is_unlimited):
    net = curtailed()
    net.ext_grid[column] = 50.0 if column.startswith("max") else -50.0
    cases, base, demand = at_bus(net, bus, per_mw)
    assert (UnlimitedConnection(base, demand).objection(cases) is None) == is_unlimited


def test_a_slack_on_three_phases_is_not_ideal():
    cases, base, on_phase_a = at_bus(unbalanced.street(), 0, [-1.0, 0.0, 0.0], three_phase=True)
    at_the_held_port = np.zeros_like(on_phase_a)
    at_the_held_port[cases.problem.network.held] = -1.0
    for demand in (on_phase_a, at_the_held_port):
        assert "may be reached" in UnlimitedConnection(base, demand).objection(cases)


def test_an_unlimited_connection_needs_a_feasible_net():
    net = curtailed()
    net.sgen["p_mw"] = 6.0
    cases, base, demand = at_bus(net, 0, -1.0)
    assert "not proved to hold" in UnlimitedConnection(base, demand).objection(cases)
