"""How controllers are read: what is modelled, what has no effect, and what is refused by name."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl
from pandapower.control.basic_controller import Controller
from pandapower.control.controller.DERController import DERController, PQVAreas, QModels

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import Purpose, read_net, read_q_model, with_uncertainty
from pp_polyrestrict._model.plant import CurveKind

from ..support.controlled import (
    Q_MODELS,
    add_three_windings,
    add_transformer,
    controlled_plant,
    cos_phi_of_p,
    cos_phi_of_u,
    fixed_plant,
    q_of_u,
    substation,
)
from ..support.pitfalls import set_shares

BASE = substation()


def read(net, purpose=None, **options):
    return read_net(net, purpose or Purpose(), {"run_control": True, **options})


@pytest.fixture
def net():
    return copy.deepcopy(BASE)


@pytest.mark.parametrize("name", Q_MODELS)
def test_a_table_is_within_a_millionth_of_its_model(name):
    model = Q_MODELS[name]()
    plant = read_q_model(model)
    rng = np.random.default_rng(0)
    vm_pu = np.append(rng.uniform(0.9, 1.1, 4000), 0.97 + 0.1 / 3 + np.logspace(-14, -3, 100))
    p_pu = np.append(rng.uniform(0.01, 1.5, 4000), 0.3 + np.logspace(-14, -3, 100))
    ours = plant.fixed_q(p_pu, 1.0) + plant.droop_size(p_pu, 1.0) * plant.curve(vm_pu)
    np.testing.assert_allclose(ours, model.step(vm_pu=vm_pu, p_pu=p_pu), atol=1.6e-6, rtol=0)
    assert (plant.kind is CurveKind.BY_POWER) == ("(U)" not in name)


TAPS = {
    "hv": {"tap_pos": 3},
    "lv": {"tap_side": "lv", "tap_neutral": 2, "tap_pos": -1},
    "negative": {"tap_step_percent": -1.2, "tap_pos": 4},
    "reversed": {"tap_step_degree": 180.0, "tap_pos": -2},
    "trafo3w hv": {"tap_pos": 2},
    "trafo3w mv": {"tap_side": "mv", "tap_pos": 2},
    "trafo3w hv star": {"tap_at_star_point": True, "tap_step_degree": 0.0, "tap_pos": -3},
    "trafo3w mv star": {"tap_at_star_point": True, "tap_step_degree": 0.0, "tap_side": "mv", "tap_pos": 5},
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * ("3w" in name)) for name in TAPS])
def test_the_ends_of_a_factor_are_the_ends_of_the_tap(net, name):
    et = "trafo3w" if "trafo3w" in name else "trafo"
    if et == "trafo3w":
        net.trafo["in_service"] = False
        add_three_windings(net)
    net[et] = net[et].assign(**TAPS[name])
    DiscreteTapControl(net, 0, 1.0, 1.02, side="lv" if et == "trafo" else "mv", element=et)
    network = read(net).problem.network
    regulators = network.regulators
    lowest_first = (regulators.least, regulators.most)[:: 1 if regulators.raises[0] else -1]

    ends = []
    for column in ("tap_min", "tap_max"):
        net[et]["tap_pos"] = net[et][column]
        pp.runpp(net, numba=False)
        ends.append((net.res_bus.vm_pu.at[1], read_net(net, Purpose()).problem.network.admittance.toarray()))
    for factor, (_, admittance) in zip(lowest_first, sorted(ends, key=lambda end: end[0]), strict=True):
        np.testing.assert_allclose(network.frozen_at(factor).admittance.toarray(), admittance, rtol=1e-10)


@pytest.mark.parametrize(
    ("make", "band"),
    [
        (lambda net: DiscreteTapControl(net, 0, 1.0, 1.03), (1.0, 1.03)),
        (lambda net: DiscreteTapControl.from_tap_step_percent(net, 0, 1.02), (1.0115, 1.0285)),
        (lambda net: ContinuousTapControl(net, [0], 1.02, tol=0.01), (1.02 / 1.01, 1.02 / 0.99)),
    ],
)
def test_the_band_is_the_uncertainty_of_the_target(net, make, band):
    make(net)
    problem = with_uncertainty(read(net), 0.1).problem
    target = problem.units.layout.targets
    ends = problem.units.lower[target] + np.array([-1, 1]) * problem.voltage_spread[target]
    np.testing.assert_allclose(np.sqrt(ends), band, rtol=1e-12)


class Thermostat(Controller):
    def is_converged(self, net):
        return True


class Lazy(DiscreteTapControl):
    def control_step(self, net):
        pass


class Logged(DiscreteTapControl):
    def time_step(self, net, time):
        self.last = time


class OwnModel(QModels.QModelQVCurve):
    def step(self, vm_pu, p_pu=None):
        return 0 * vm_pu


def regulated(net, label=0, low=1.0, **cells):
    DiscreteTapControl(net, label, low, 1.03)
    net.trafo = net.trafo.assign(**cells)


def with_plant(net, q_model=None, **settings):
    DERController(net, [pp.create_sgen(net, 3, 0.5, sn_mva=1.0)], q_model=q_model or q_of_u(), **settings)


def changed(net, table, **cells):
    net[table] = net[table].assign(**cells)


def curve(x, y):
    return QModels.QModelQVCurve({"vm_points_pu": x, "q_points_pu": y})


# The words that each refusal has, and the steps that lead to it.
REFUSED = {
    r"controller 0 \(Thermostat\)": [Thermostat],
    r"controller 0 \(Lazy\)": [lambda net: Lazy(net, 0, 1.0, 1.03)],
    "narrower than a step of trafo 0": [lambda net: regulated(net, low=1.02)],
    "band for trafo 0 is empty": [lambda net: regulated(net, low=1.04)],
    "vm_lower_pu is not a number": [lambda net: regulated(net, low=None)],
    "trafo 0 is controllable too": [lambda net: regulated(net, controllable=True)],
    "trafo 0 shifts the phase": [lambda net: regulated(net, tap_step_degree=30.0)],
    "trafo 0 needs whole numbers": [lambda net: regulated(net, tap_pos=0.5)],
    "tap_pos of trafo 0 does not lie": [lambda net: regulated(net, tap_pos=10)],
    "the net has no trafo 1": [
        add_transformer,
        lambda net: regulated(net, 1),
        lambda net: net.trafo.drop(1, inplace=True),
    ],
    "trafo 0 the wrong way": [
        lambda net: ContinuousTapControl(net, 0, 1.0),
        lambda net: changed(net, "trafo", tap_step_percent=-1.5),
    ],
    "more than one controller": [regulated, regulated],
    "trafo 1 regulates the same bus as trafo 0": [
        lambda net: add_transformer(net, tap_pos=1),
        lambda net: regulated(net, [0, 1]),
    ],
    "as gen 0 holds it": [regulated, lambda net: pp.create_gen(net, 1, 1.0, 1.01)],
    "as a switch parts them": [
        lambda net: regulated(net, add_transformer(net)),
        lambda net: pp.create_switch(net, 1, 1, "t", closed=False),
    ],
    "trafo 0 cannot move the voltage of bus 1, as its tap": [regulated, lambda net: changed(net, "ext_grid", bus=4)],
    "trafo3w 0 cannot move the voltage of bus 1": [
        lambda net: add_three_windings(net, tap_side="lv"),
        lambda net: DiscreteTapControl(net, 0, 1.0, 1.03, side="mv", element="trafo3w"),
    ],
    "controller 0 .* last level": [regulated, lambda net: with_plant(net, level=1)],
    "pqv_area": [lambda net: with_plant(net, pqv_area=PQVAreas.PQAreaSTATCOM(-0.3, 0.3))],
    "saturate_sn_mva": [lambda net: with_plant(net, saturate_sn_mva=1.0)],
    "OwnModel": [lambda net: with_plant(net, OwnModel(q_of_u().qv_curve))],
    "do not rise": [lambda net: with_plant(net, curve([1.0, 1.0], [0.0, -0.3]))],
    "within 0.05 of 0": [lambda net: with_plant(net, QModels.QModelCosphiPQ(0.0))],
    "sgen 0 had no sn_mva": [lambda net: fixed_plant(net, 3, 0.5, np.nan, q_of_u())],
    "sgen 0 was at another bus": [with_plant, lambda net: changed(net, "sgen", bus=4)],
    "past time series": [
        with_plant,
        lambda net: net.controller.object[0].time_step(net, 0),
        lambda net: changed(net, "sgen", p_mw=0.2),
    ],
    "sgen 0: .* no negative power": [lambda net: controlled_plant(net, 3, 1.0, q_of_u(), min_p_mw=-1.0)],
    "sgen 0: .* cos_phi_fixed": [lambda net: controlled_plant(net, 3, 1.0, q_of_u(), cos_phi_fixed=0.9)],
    "sgen 0: .* voltage-dependent loads": [with_plant, lambda net: set_shares(net, 1, const_z=50.0)],
    "cost on a Q": [with_plant, lambda net: pp.create_poly_cost(net, 0, "sgen", 0.0, cq2_eur_per_mvar2=1.0)],
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_not_modelled_is_refused_by_name(net, words):
    for step in REFUSED[words]:
        step(net)
    with pytest.raises(pr.UnsupportedNetError, match=words):
        read(net)


def test_a_three_phase_study_refuses_a_controller(net):
    regulated(net, vector_group="Dyn", vk0_percent=10.0, vkr0_percent=0.3, mag0_percent=100.0, mag0_rx=0.0)
    changed(net, "trafo", si0_hv_partial=0.9)
    changed(net, "ext_grid", s_sc_max_mva=1000.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    changed(net, "line", r0_ohm_per_km=0.5, x0_ohm_per_km=0.4, c0_nf_per_km=100.0)
    with pytest.raises(pr.UnsupportedNetError, match=r"controller 0 \(DiscreteTapControl\): .* three phases"):
        pr.validate(net, three_phase=True, run_control=True)


def test_some_controllers_have_no_effect(net):
    ConstControl(net, "load", "p_mw", [0])
    DERController(net, [pp.create_sgen(net, 3, 0.5, sn_mva=1.0)])
    DiscreteTapControl(net, 0, 1.0, 1.03, side="hv")  # the bus of the ext_grid
    DiscreteTapControl(net, add_transformer(net, in_service=False), 1.0, 1.03)
    Thermostat(net, in_service=False)
    reading = read(net)
    assert not (reading.problem.has_controllers or reading.source.control.findings or reading.source.controllers)


def test_a_subclass_that_only_adds_to_time_series_is_modelled(net):
    Logged(net, 0, 1.0, 1.03)
    assert len(read(net).problem.network.regulators) == 1


def test_a_tap_that_pandapower_does_not_apply_is_warned_of(net):
    regulated(net, tap_changer_type=None)
    with pytest.warns(pr.PolyrestrictWarning, match="does not apply the tap_pos of trafo 0"):
        voltages = pr.validate(net, run_control=True).voltages
    pp.runpp(net, run_control=True, numba=False)
    np.testing.assert_allclose(voltages.vm_pu, net.res_bus.vm_pu, atol=1e-8)


def test_the_option_is_a_keyword_and_a_flag(net):
    regulated(net)
    pp.set_user_pf_options(net, run_control=True)  # pp.runpp does not honour this
    assert not read_net(net, Purpose()).problem.has_controllers
    with pytest.raises(pr.OptionError, match="run_control is 'no'"):
        pr.validate(net, run_control="no")


@pytest.mark.slow
def test_a_file_keeps_a_regulator_and_only_a_pickle_keeps_a_q_model(net):
    regulated(net)
    assert len(read(pp.from_json_string(pp.to_json(net))).problem.network.regulators) == 1
    with_plant(net)
    assert read(pickle.loads(pickle.dumps(net))).problem.droops
    with pytest.raises(pr.UnsupportedNetError, match="only the text 'QModelQVCurve'"):
        read(pp.from_json_string(pp.to_json(net)))


@pytest.mark.parametrize("make", [cos_phi_of_p, cos_phi_of_u])
def test_the_uncertainty_of_p_brings_that_of_q(net, make):
    net.load["in_service"] = False
    fixed_plant(net, 3, 0.6, 1.0, make(), scaling=0.5)
    ranges = pd.DataFrame({"min_p_mw": [0.27], "max_p_mw": [0.45]}, pd.MultiIndex.from_tuples([("sgen", 0)]))
    reading = with_uncertainty(read(net), ranges)
    uncertain = reading.problem.uncertain
    port = reading.source.grid.bus_node[3]
    p_pu, vm_pu = (values.ravel() for values in np.meshgrid([0.54, 0.7, 0.9], [0.9, 1.0, 1.1]))
    drawn = -0.5 * (make().step(vm_pu=vm_pu, p_pu=p_pu) - make().step(vm_pu=vm_pu, p_pu=np.full(9, 0.6)))
    ends = uncertain.centre[port].imag + np.array([-1, 1]) * uncertain.radius[port].imag
    np.testing.assert_allclose(ends, [drawn.min(), drawn.max()], atol=2e-6)


@pytest.mark.parametrize("name", ["Q(U)", "cos phi(U)", "cos phi(P)", "CosphiP"])
def test_a_rating_ends_p_where_the_curve_could_pass_it(net, name):
    model = Q_MODELS[name]()
    controlled_plant(net, 3, 2.0, model)
    units = read(net, Purpose(enforce_sn_mva=True)).problem.units
    p_pu = np.full(2, units.upper[units.layout.p[0]] / 2.0)
    assert np.hypot(p_pu, model.step(vm_pu=np.array([0.9, 1.1]), p_pu=p_pu)).max() == pytest.approx(1.0, abs=2e-6)
