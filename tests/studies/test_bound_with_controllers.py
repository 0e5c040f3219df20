"""Lower bounds under `run_control`, against states that `pp.runpp` finds.

The limits are drawn closely round such a state, so a relaxation that left it out would be infeasible.
"""

import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl

import pp_polyrestrict as pr

from ..support.controlled import add_three_windings, controlled_plant, cos_phi_of_u, settled, substation
from ..support.judge import cost

ROOM = 1e-4  # in pu, and as a share of a loading
slow = pytest.mark.slow


def regulated(et, tap_side, at_star_point, low_pu):
    """The band lies beyond the tap's reach, and the gen cannot hold its voltage."""
    tap = {"tap_side": tap_side, "tap_min": -2, "tap_max": 2, "tap_pos": 1}
    net = substation(**tap) if et == "trafo" else substation(in_service=False)
    if et == "trafo3w":
        add_three_windings(net, **tap, tap_step_degree=0.0, tap_at_star_point=at_star_point)
    DiscreteTapControl(net, 0, low_pu, low_pu + 0.03, element=et, side="lv" if et == "trafo" else "mv")
    controlled_plant(net, 4, 1.0, cos_phi_of_u(), p_mw=1.0)
    pp.create_gen(net, 2, 0.5, 1.0, controllable=False, min_q_mvar=-0.1, max_q_mvar=0.1)
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    return net


@pytest.mark.parametrize(
    ("et", "tap_side", "at_star_point", "low_pu"),
    [
        ("trafo", "lv", False, 1.2),
        pytest.param("trafo", "hv", False, 0.8, marks=slow),
        pytest.param("trafo3w", "hv", True, 1.2, marks=slow),
        pytest.param("trafo3w", "mv", True, 0.8, marks=slow),
        pytest.param("trafo3w", "mv", False, 1.2, marks=slow),
    ],
)
def test_the_bound_covers_controllers_at_the_ends_of_their_ranges(et, tap_side, at_star_point, low_pu):
    net = regulated(et, tap_side, at_star_point, low_pu)
    witness = settled(net, enforce_q_lims=True)
    assert abs(witness[et].tap_pos[0]) == 2
    assert abs(witness.res_gen.q_mvar[0]) == pytest.approx(0.1)

    net.bus["min_vm_pu"] = witness.res_bus.vm_pu - ROOM
    net.bus["max_vm_pu"] = witness.res_bus.vm_pu + ROOM
    for table in ("line", et):
        net[table]["max_loading_percent"] = witness[f"res_{table}"].loading_percent * (1 + ROOM)
    bound = pr.lower_bound(net, run_control=True, enforce_q_lims=True)
    assert 0 <= cost(witness) - bound.cost < 1e-2
