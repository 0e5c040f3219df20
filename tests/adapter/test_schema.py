"""The schema's line for each limit agrees with the rows, and with pandapower's result tables."""

import numpy as np
import pandapower as pp
import pytest

from pp_polyrestrict._adapter import Purpose, limit_of, read_net
from pp_polyrestrict._adapter.check.schema import LIMITS, PHASE_TABLES, TABLES
from pp_polyrestrict._model.limits import LimitKind

from ..support.pitfalls import curtailed

KINDS = {
    "min_vm_pu": LimitKind.MIN_VOLTAGE,
    "max_vm_pu": LimitKind.MAX_VOLTAGE,
    "max_loading_percent": LimitKind.LOADING,
    "max_p_mw": LimitKind.ACTIVE_EXCHANGE,
    "min_q_mvar": LimitKind.REACTIVE_EXCHANGE,
    "sn_mva": LimitKind.RATING,
}


@pytest.fixture(scope="module")
def problem():
    net = curtailed()
    net.ext_grid["max_p_mw"] = 9.0
    pp.create_gen(net, 1, 0.5, controllable=True, sn_mva=2.0, min_q_mvar=-3.0)
    return read_net(net, Purpose(enforce_sn_mva=True, holding="always")).problem


def test_each_row_has_its_kind_and_a_line_in_the_schema(problem):
    limits = problem.limits
    assert dict(zip(limits.column, limits.kind, strict=True)) == KINDS
    assert all(et in limit_of(column).tables for et, column in zip(limits.et, limits.column, strict=True))


def test_a_rating_lies_between_its_polygon_and_that_with_the_margin(problem):
    limits = problem.limits.subset(np.flatnonzero(problem.limits.kind == LimitKind.RATING))
    on_circle = 2.0 * np.exp(1j * np.linspace(0, 2 * np.pi, 1001)) / problem.network.base_mva
    y = np.zeros((problem.quantities.size, len(on_circle)))
    y[problem.quantities.u[problem.units.layout.p[-1]]] = on_circle.real
    y[problem.quantities.Q[-1]] = on_circle.imag
    excess = limits.excess(y)
    assert (excess.max(axis=0) > -1e-12).all()
    assert (excess <= limits.inner_margin[:, None] + 1e-12).all()


def test_each_limit_is_read_and_bounds_a_column_that_pandapower_has():
    net = pp.create_empty_network()
    for limit in LIMITS:
        for table in limit.tables:
            assert limit.column in TABLES[table].columns
            if limit.result and table not in ("impedance", "dcline", *PHASE_TABLES) and "unbalance" not in limit.result:
                assert limit.result in net[f"_empty_res_{table}"]
