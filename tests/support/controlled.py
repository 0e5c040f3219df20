"""Nets with controllers, and a judge that lets pandapower run them."""

import copy

import numpy as np
import pandapower as pp
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.DERController import DERController, QModels

from .pitfalls import LV_CABLE, MV_CABLE, bus_at, chain, plant
from .random_nets import empty_net

SETTLING = 2e-5  # what pandapower's control loop leaves, in pu or as a share of a loading limit
_QUICK = {"max_q_error": 1e-7, "damping_coef": 1.4}  # these rest in half the rounds of the default
LAYOUTS = ("single", "parallel", "trafo3w", "in a row")


def q_of_u(low=1.02, high=1.05, most=0.33):
    return QModels.QModelQVCurve({"vm_points_pu": [2 - high, 2 - low, low, high], "q_points_pu": [most, 0, 0, -most]})


def cos_phi_of_u():
    return QModels.QModelCosphiVCurve({"vm_points_pu": [0.97, 1.07], "cosphi_points": [0.95, -0.9]})


def cos_phi_of_p():
    return QModels.QModelCosphiPCurve({"p_points_pu": [0.0, 0.3, 1.0], "cosphi_points": [1.0, 1.0, -0.9]})


Q_MODELS = {
    "Q(U)": q_of_u,
    "cos phi(U)": cos_phi_of_u,
    "cos phi(P)": cos_phi_of_p,
    "ConstQ": lambda: QModels.QModelConstQ(-0.1),
    "CosphiSn": lambda: QModels.QModelCosphiSn(0.15),
    "CosphiP": lambda: QModels.QModelCosphiP(-0.9),
    "CosphiPQ": lambda: QModels.QModelCosphiPQ(0.95),
}


def add_transformer(net, hv=0, mv=1, std_type="25 MVA 110/20 kV", **cells):
    label = pp.create_transformer(net, hv, mv, std_type, max_loading_percent=100.0, tap_changer_type="Ratio")
    for column, value in cells.items():
        net.trafo.at[label, column] = value
    return label


def substation(vm_pu=1.0, **cells):
    """A 110/20 kV transformer with nine steps of 1.5 % each way, its busbar 1, and a cable through buses 2 to 4."""
    net = copy.deepcopy(empty_net())
    pp.create_ext_grid(net, bus_at(net, 110.0, 0.8, 1.2), vm_pu=vm_pu)
    busbar = bus_at(net, 20.0)
    add_transformer(net, **cells)
    pp.create_loads(net, chain(net, busbar, [4.0, 6.0, 5.0], MV_CABLE), 0.2, 0.05, controllable=False)
    pp.create_load(net, busbar, 8.0, 3.0, controllable=False)
    net.bus.loc[1:, "max_vm_pu"] = 1.06
    return net


def add_three_windings(net, hv=0, mv=1, **cells):
    """A 110/20/10 kV transformer with a load on its third winding."""
    lv = bus_at(net, 10.0, 0.8, 1.2)
    label = pp.create_transformer3w(
        net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100.0, tap_changer_type="Ratio"
    )
    for column, value in cells.items():
        net.trafo3w.at[label, column] = value
    pp.create_load(net, lv, 6.0, 2.0, controllable=False)
    return label


def controlled_plant(net, bus, max_p_mw, q_model, price=-1.0, **cells):
    limits = {"sn_mva": max_p_mw, "min_q_mvar": -max_p_mw, "max_q_mvar": max_p_mw}
    label = plant(net, bus, max_p_mw, price, **{**limits, **cells})
    DERController(net, [label], q_model=q_model, **_QUICK)
    return label


def fixed_plant(net, bus, p_mw, sn_mva, q_model, **cells):
    label = pp.create_sgen(net, bus, p_mw, sn_mva=sn_mva, controllable=False, **cells)
    DERController(net, [label], q_model=q_model, **_QUICK)
    return label


def random_controlled(seed):
    """Each layout in turn, radial and then meshed, with two fixed and two controllable plants under controllers."""
    rng = np.random.default_rng(seed)
    layout = LAYOUTS[seed % len(LAYOUTS)]
    tap = {"tap_side": str(rng.choice(["hv", "lv"])), "tap_pos": int(rng.integers(-3, 4))}
    tap["tap_step_percent"] = rng.choice([-1, 1]) * rng.uniform(0.8, 1.5)
    net = substation(rng.uniform(0.94, 1.08), **tap)
    net.sn_mva = float(rng.choice([1.0, 50.0]))
    other = chain(net, 1, rng.uniform(2.0, 6.0, 2), MV_CABLE)
    pp.create_loads(net, other, rng.uniform(0.1, 1.0, 2), 0.1, controllable=False)
    net.bus.loc[other, "max_vm_pu"] = 1.06
    if seed // len(LAYOUTS) % 2:
        pp.create_line(net, 3, other[-1], 6.0, MV_CABLE, max_loading_percent=100.0)

    where = {"element_index": 0}
    if layout == "parallel":
        where = {"element_index": [0, add_transformer(net, std_type="40 MVA 110/20 kV", **tap)]}
    elif layout == "trafo3w":
        net.trafo["in_service"] = False
        cells = {**tap, "tap_side": str(rng.choice(["hv", "mv"])), "tap_step_degree": 0.0}
        label = add_three_windings(net, **cells, tap_at_star_point=bool(rng.integers(2)))
        where = {"element_index": label, "element": "trafo3w", "side": "mv"}
    low_pu = rng.uniform(0.99, 1.02)
    if rng.random() < 0.7:
        DiscreteTapControl(net, vm_lower_pu=low_pu, vm_upper_pu=low_pu + rng.uniform(0.02, 0.03), **where)
    else:
        for table in (net.trafo, net.trafo3w):
            table["tap_step_percent"] = table.tap_step_percent.abs()  # this controller runs away with a negative one
        ContinuousTapControl(net, vm_set_pu=low_pu + 0.01, tol=rng.choice([1e-3, 1e-6]), **where)
    if layout == "in a row":
        lv = bus_at(net, 0.4, 0.9, 1.1)
        DiscreteTapControl(net, add_transformer(net, 3, lv, "0.4 MVA 20/0.4 kV"), 0.98, 1.015)
        fixed_plant(net, chain(net, lv, [0.2], LV_CABLE)[0], 0.02, 0.03, q_of_u(1.0, 1.04))

    models = [q_of_u(1.01, 1.06), *(Q_MODELS[name]() for name in rng.choice(list(Q_MODELS), 3))]
    models = [models[place] for place in rng.permutation(len(models))]
    fixed_plant(net, 2, rng.uniform(0.1, 0.5), 1.0, models[0], scaling=0.8)
    fixed_plant(net, other[0], rng.uniform(0.1, 0.5), 0.6, models[1])
    controlled_plant(net, 4, rng.uniform(3.0, 6.0), models[2], -1.0)
    controlled_plant(net, other[1], rng.uniform(3.0, 6.0), models[3], -1.2)
    return net


def settled(net, start=None, **options):
    """A copy on which the controllers have run. Each regulated tap starts at this column, such as "tap_min"."""
    net = copy.deepcopy(net)
    for controller in net.controller.object if start else ():
        if isinstance(controller, DiscreteTapControl | ContinuousTapControl):
            table = net[controller.element]
            table.loc[controller.element_index, "tap_pos"] = table.loc[controller.element_index, start]
    pp.runpp(net, run_control=True, max_iter=300, tolerance_mva=1e-9, numba=False, **options)
    return net


def headroom(solved):
    """The least distance to a voltage or loading limit, in pu or as a share of that limit."""
    vm_pu = solved.res_bus.vm_pu
    room = [(solved.bus.max_vm_pu - vm_pu).min(), (vm_pu - solved.bus.min_vm_pu).min()]
    for table in ("line", "trafo", "trafo3w"):
        if len(solved[table]):
            room.append((1 - solved[f"res_{table}"].loading_percent / solved[table].max_loading_percent).min())
    return np.nanmin(room)


def assert_holds(net, starts=("tap_min", "tap_max"), **options):
    """Returns the least headroom that is met."""
    least = min(headroom(settled(net, start, **options)) for start in starts)
    assert least > -SETTLING
    return least


def dispatched(net, p_mw):
    """A copy with these powers of its controllable sgens."""
    net = copy.deepcopy(net)
    net.sgen.loc[net.sgen.controllable.eq(True), "p_mw"] = np.asarray(p_mw)
    return net


def with_plant(net, bus, p_mw):
    net = copy.deepcopy(net)
    pp.create_sgen(net, bus, p_mw)
    return net
