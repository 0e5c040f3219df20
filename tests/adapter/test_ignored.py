"""Cells that look as if they counted are named."""

import numpy as np
import pandapower as pp
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._adapter.check.cells import working_copy
from pp_polyrestrict._adapter.check.ignored import ignored_cells

from ..support import pitfalls


def notes_on(table, varied=None, **columns):
    net = pitfalls.lv_dyn5_curtailment()
    pp.create_switch(net, 1, 0, "l")
    pp.create_ward(net, 2, 0.001, 0.0, 0.0, 0.0)
    net[table] = net[table].assign(**columns)
    return ignored_cells(working_copy(net, []), varied or {})


@pytest.mark.parametrize(
    ("table", "columns", "text"),
    [
        ("line", {"max_i_ka": np.nan}, "max_i_ka is empty"),
        ("line", {"max_loading": 50.0}, "'max_loading' limits nothing"),
        ("bus", {"Max_vm_pu": 1.03}, "'Max_vm_pu' limits nothing"),
        ("ext_grid", {"max_vm_pu": 1.03}, "'max_vm_pu' limits nothing"),
        ("switch", {"max_loading_percent": "100"}, "'max_loading_percent' limits nothing"),
        ("ward", {"controllable": True}, "stays fixed"),
        ("trafo", {"tap_pos": 1.0, "tap_side": "HV"}, "tap_pos has no effect"),
    ],
)
def test_a_cell_with_no_effect(table, columns, text):
    (note,) = notes_on(table, **columns)
    assert note.startswith(f"{table} 0") and text in note


def test_cells_that_mislead_nobody():
    assert not notes_on("line", max_loading=np.nan, max_loading_percent_nminus1=120.0)
    assert not notes_on("line", max_loading=50.0, in_service=False)
    assert not notes_on("line", {("line", "max_i_ka"): np.full(4, 0.2)}, max_i_ka=np.nan)
    assert not notes_on("sgen", max_ik_ka=1.0)


@pytest.mark.parametrize("study", [pr.runopp, pr.operating_envelopes, pr.hosting_capacity])
def test_a_study_warns_of_them(study):
    net = pitfalls.curtailed()
    net.line["max_i_ka"] = np.nan
    with pytest.warns(pr.PolyrestrictWarning, match="line 0, line 1: max_loading_percent limits nothing"):
        study(net)
