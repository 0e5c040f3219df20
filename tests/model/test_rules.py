"""The bounds that the planning rules set, against pandapower's results."""

import numpy as np
import pytest

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._model.limits import LimitKind
from pp_polyrestrict._model.rules import Rules

from ..support.judge import run_pf
from ..support.random_nets import random_net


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
