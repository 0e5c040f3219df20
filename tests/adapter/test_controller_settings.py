"""Settings of a controller that are easy to overlook, each beside what pandapower's control loop does with it."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.DERController import DERController, QModels

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import Purpose, read_net, with_uncertainty

from ..support.controlled import add_transformer, cos_phi_of_u, fixed_plant, q_of_u, settled, substation
from ..support.pitfalls import bus_at

BASE = substation(1.03)


@pytest.fixture
def net():
    return copy.deepcopy(BASE)


def read(net):
    return read_net(net, Purpose(), {"run_control": True})


def assert_settles_alike(net, **options):
    found = pr.validate(net, run_control=True, **options)
    np.testing.assert_allclose(found.voltages.vm_pu, settled(net, **options).res_bus.vm_pu, atol=1e-6)


def one_starts_on_an_earlier_level(net):
    DiscreteTapControl(net, 0, 1.04, 1.06, level=[0, 1])
    DiscreteTapControl(net, 1, 1.04, 1.06, level=1)


def one_also_regulates_another_bus(net):
    other = add_transformer(net, 0, bus_at(net, 20.0), tap_pos=5)
    ContinuousTapControl(net, [0, other], 1.015, tol=0.01)
    ContinuousTapControl(net, 1, 1.015, tol=0.01)


@pytest.mark.parametrize("add_controllers", [one_starts_on_an_earlier_level, one_also_regulates_another_bus])
def test_equal_transformers_that_move_in_different_rounds_are_refused(net, add_controllers):
    add_transformer(net)
    add_controllers(net)
    assert np.ptp(settled(net).trafo.tap_pos.loc[[0, 1]]) > 0.5
    with pytest.raises(pr.UnsupportedNetError, match=r"trafo 1 regulates the same bus as trafo 0.* one controller"):
        read(net)


@pytest.mark.parametrize("is_stepping", [True, False])
@pytest.mark.slow
def test_controllers_with_several_transformers_may_still_move_in_step(net, is_stepping):
    add_transformer(net)
    bus = bus_at(net, 20.0)
    other = add_transformer(net, 0, bus, tap_pos=5)
    if is_stepping:
        DiscreteTapControl(net, [0, other], 1.03, 1.05)
        DiscreteTapControl(net, 1, 1.03, 1.05)
    else:
        ContinuousTapControl(net, [0, other], 1.015, tol=0.01)
        ContinuousTapControl(net, [1, add_transformer(net, 0, bus, tap_pos=5)], 1.015, tol=0.01)
    assert np.ptp(settled(net).trafo.tap_pos.loc[[0, 1]]) == 0
    assert read(net).source.regulation.members[0] == (0, 2)


@pytest.mark.parametrize(("flag", "degree"), [(True, 0.0), (np.nan, np.nan)])
def test_a_transformer_with_two_windings_has_no_star_point(net, flag, degree):
    net.trafo = net.trafo.assign(tap_at_star_point=flag, tap_step_degree=degree)
    DiscreteTapControl(net, 0, 1.03, 1.05)
    assert_settles_alike(net)


@pytest.mark.parametrize("limits", [(0.1, 0.3), pytest.param((-0.3, -0.1), marks=pytest.mark.slow)])
def test_enforce_q_lims_gives_an_idle_plant_its_nearest_q(net, limits):
    fixed_plant(net, 4, 0.0, 2.0, cos_phi_of_u(), min_q_mvar=limits[0], max_q_mvar=limits[1], scaling=0.8)
    assert_settles_alike(net, enforce_q_lims=True)


def two_plants(net, q_model=None, **settings):
    labels = pp.create_sgens(net, [4, 4], [1.5, 0.5], sn_mva=[2.0, 1.0], index=[7, 2])
    return DERController(net, labels, q_model=q_model or q_of_u(1.0, 1.06), **settings)


@pytest.mark.parametrize(
    "edit",
    [{"element_index": [7]}, {"element_index": [2, 7]}, {"sn_mva": 2.0}, {"sn_mva": pd.Series({2: 1.0, 7: 2.0})}],
)
def test_a_controller_whose_columns_no_longer_match_is_refused(net, edit):
    vars(two_plants(net)).update(edit)
    with pytest.raises(pr.UnsupportedNetError, match=r"controller 0 .* no longer matches its element_index"):
        read(net)


def test_a_list_of_q_that_is_too_short_is_refused(net):
    two_plants(net, QModels.QModelConstQ([0.1]))
    with pytest.raises(pr.UnsupportedNetError, match=r"controller 0 .* q_pu is a list"):
        read(net)


@pytest.mark.slow
def test_a_controller_that_stops_far_from_its_curve_is_warned_of(net):
    controller = two_plants(net, max_q_error=0.008, damping_coef=2)
    solved = settled(net)
    on_curve = controller.q_model.step(solved.res_bus.vm_pu.at[4])
    assert abs(solved.sgen.q_mvar.at[7] - 2.0 * on_curve) > controller.max_q_error
    with pytest.warns(pr.PolyrestrictWarning, match=r"can stop controller 0 \(DERController\) more than 1 %"):
        pr.hosting_capacity(net, [2], run_control=True)
    controller.damping_coef = 1
    assert not read(net).source.control.findings


class Compensated(ContinuousTapControl):
    vm_set_pu = property(lambda self: 1.0 + 0.01 * self.tap_pos, lambda self, value: None)


class Described(DiscreteTapControl):
    width_pu = property(lambda self: self.vm_upper_pu - self.vm_lower_pu)


def test_a_subclass_may_add_a_property_but_not_make_a_setting_one(net):
    Described(net, 0, 1.0, 1.03)
    assert len(read(net).problem.network.regulators) == 1
    net.controller["in_service"] = False
    Compensated(net, 0, 1.0)
    with pytest.raises(pr.UnsupportedNetError, match=r"controller 1 \(Compensated\): its vm_set_pu is a property"):
        read(net)


def test_a_range_of_q_has_no_effect_on_a_plant_with_a_curve(net):
    fixed_plant(net, 4, 1.0, 2.0, q_of_u(), q_mvar=-0.3)
    ranges = pd.DataFrame({"min_q_mvar": [-0.4], "max_q_mvar": [-0.2]}, pd.MultiIndex.from_tuples([("sgen", 0)]))
    assert with_uncertainty(read(net), ranges).problem.uncertain is None
