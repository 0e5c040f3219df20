"""The distribution nets of pandapower.networks and a sample of the others, as loaded, match pp.runpp."""

import itertools
from functools import partial

import pandapower.networks as pn
import pytest

import pp_polyrestrict as pr

PLAIN = ("create_kerber_", "kb_extrem_", "four_loads", "panda_four", "simple_four", "simple_mv", "case33bw")
NETS = {name: getattr(pn, name) for name in dir(pn) if name.startswith(PLAIN)}
NETS |= {f"cigre_mv_{der}": partial(pn.create_cigre_network_mv, der) for der in (False, "pv_wind", "all")}
NETS |= {f"oberrhein_{case}": partial(pn.mv_oberrhein, case) for case in ("load", "generation")}
NETS |= {f"ieee_{case}": partial(pn.ieee_european_lv_asymmetric, case) for case in ("off_peak_1", "off_peak_1440")}
NETS |= {
    f"synthetic_{kind}": partial(pn.create_synthetic_voltage_control_lv_network, kind)
    for kind in ("rural_1", "rural_2", "village_1", "village_2", "suburb_1")
}
NETS |= {
    f"dickert_{length}_{line}_{case}": partial(pn.create_dickert_lv_network, length, line, "multiple", case)
    for length, line, case in itertools.product(("middle", "long"), ("cable", "C&OHL"), ("good", "worse"))
}
MESHED = ("example_multivoltage", "lv_schutterwald", "create_cigre_network_hv", "case4gs", "case24_ieee_rts", "case300")
NETS |= {name: getattr(pn, name) for name in ("example_simple", "iceland", "case1354pegase", *MESHED)}


@pytest.mark.parametrize("name", NETS)
@pytest.mark.slow
def test_matches(name):
    assert pr.validate(NETS[name]()).max_difference_pu < 1e-8
