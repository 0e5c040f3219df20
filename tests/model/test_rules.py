"""The bounds that the planning rules set, against pandapower's results."""

import numpy as np
import pytest

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._model.limits import LimitKind
from pp_polyrestrict._model.rules import Rules

from ..support import unbalanced
from ..support.judge import run_pf
from ..support.random_nets import random_meshed_net, random_net


def ruled(net, rules):
    """The rows under the rules, and the value at which each is reached."""
    reading = read_net(net, Purpose(costs=False, holding="always", fixed_voltages=True, dispatch=False))
    y = reading.formulation.power_flow(reading.present).y
    rows = rules.rows(reading.problem, dict(zip(reading.source.grid.bus_node.tolist(), net.bus.index, strict=True)))
    limits = rules.limits_at(rows, y)
    assert np.array_equal(rules.bounds(rows, np.column_stack([y, y]))[:, 1], limits.bound)
    return limits, limits.values(np.zeros(len(limits)))


@pytest.mark.parametrize("allowance", [0.0, 0.004])
def test_each_limit_lies_the_allowance_beyond_the_present_value(allowance):
    net = run_pf(random_net(2))
    vm_pu = net.res_bus.vm_pu
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = vm_pu.quantile([0.3, 0.7])
    net.line["max_loading_percent"] = net.res_line.loading_percent.median()
    net.ext_grid["max_p_mw"] = net.res_ext_grid.p_mw - 1.0
    limits, reached_at = ruled(net, Rules(no_worse=True, allowance=allowance))
    right = {
        ("bus", "min_vm_pu"): np.minimum(net.bus.min_vm_pu, vm_pu - allowance),
        ("bus", "max_vm_pu"): np.maximum(net.bus.max_vm_pu, vm_pu + allowance),
        ("line", "max_loading_percent"): np.maximum(
            net.line.max_loading_percent, net.res_line.loading_percent + 100 * allowance
        ),
        ("trafo", "max_loading_percent"): net.trafo.max_loading_percent,
        ("ext_grid", "max_p_mw"): net.res_ext_grid.p_mw + allowance * net.ext_grid.max_p_mw.abs(),
    }
    names = zip(limits.et, limits.column, limits.element, strict=True)
    assert reached_at == pytest.approx([right[et, column][element] for et, column, element in names], abs=1e-6)


def test_the_voltage_change_is_limited_both_ways_at_each_bus_that_is_not_held():
    net = run_pf(random_net(1))
    limits, reached_at = ruled(net, Rules(max_voltage_change_pu=0.02))
    rows = limits.kind == LimitKind.VOLTAGE_CHANGE
    assert sorted(limits.element[rows]) == sorted(2 * list(net.bus.index.difference(net.ext_grid.bus)))
    change = reached_at[rows] - net.res_bus.vm_pu[limits.element[rows]].to_numpy()
    assert change == pytest.approx(0.02 * np.sign(limits.gain[rows]), abs=1e-9)


def test_a_gens_q_limit_is_not_eased_where_pandapower_enforces_it():
    net = run_pf(random_meshed_net(1))
    net.gen["max_q_mvar"] = limit = net.res_gen.q_mvar.item() - 0.01
    for is_hard, right in ((True, limit), (False, limit + 0.01 + 0.002 * abs(limit))):
        limits, reached_at = ruled(net, Rules(no_worse=True, allowance=0.002, hard_q_limits=is_hard))
        assert reached_at[(limits.et == "gen") & (limits.column == "max_q_mvar")] == pytest.approx([right], abs=1e-7)


def test_the_unbalance_may_rise_by_the_allowance():
    net = unbalanced.street()
    net.bus["max_unbalance_percent"] = [np.nan, np.nan, np.nan, 0.1]
    reading = read_net(net, Purpose(costs=False, dispatch=False, three_phase=True))
    y = reading.formulation.power_flow(reading.present).y
    limits = Rules(no_worse=True, allowance=0.002).limits_at(reading.problem.limits, y)
    on_negative_and_positive = limits.C[limits.kind == LimitKind.UNBALANCE].data
    allowed_percent = 100 * np.sqrt(-on_negative_and_positive.min() / on_negative_and_positive.max())
    assert allowed_percent == pytest.approx(unbalanced.replayed(net).res_bus_3ph.unbalance_percent[3] + 0.2, abs=1e-5)
