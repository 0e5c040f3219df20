"""What version 0.1.0 pickled still opens, whole.

The files were written by that version, before and after its classes moved. For each kind of result they have
the pickle, and its members as plain values.
"""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pp_polyrestrict as pr

from .support.regulated_trees import regulated_tree


def stored_in(name):
    return pickle.loads(lzma.decompress((Path(__file__).parent / "support" / name).read_bytes()))


STORED = stored_in("results-0.1.0.pickle.xz")
STORED |= {f"{name} (later)": both for name, both in stored_in("results-0.1.0-later.pickle.xz").items()}


def assert_same(found, expected):
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected)
    elif isinstance(expected, list):
        for one, other in zip(found, expected, strict=True):
            assert_same(one, other)
    else:
        np.testing.assert_equal(found, expected)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("Region " in name)) for name in STORED]
)
def test_an_old_result_opens_prints_and_can_be_stored_again(name):
    stored, members = STORED[name]
    opened = pickle.loads(stored)
    stored_again = pickle.dumps(opened)
    assert "Region" not in name or b"pp_polyrestrict._" not in stored_again
    for result in (opened, pickle.loads(stored_again)):
        assert isinstance(result, getattr(pr, name.split()[0]))
        assert str(result)
        assert not isinstance(result, pr.Region) or result.contains(result.sample(1, seed=0)[0])
        for member, expected in members.items():
            assert_same(getattr(result, member), expected)


def test_old_regions_still_answer():
    region = pickle.loads(STORED["Region"][0])
    assert region.contains(region.anchor)
    assert not region.contains(region.anchor.assign(p_mw=1e3))

    net = pr.networks.three_node()
    near = pr.restriction(net).anchor.assign(p_mw=1.0)
    assert pickle.loads(STORED["WangRegion"][0]).radius(near) == pytest.approx(pr.wang_region(net).radius(near))


@pytest.mark.slow
def test_a_stored_region_keeps_its_controllers_and_is_the_same_polytope():
    net = regulated_tree(0, "single", band=0.02, slope=0.1)
    region = pr.restriction(net, run_control=True, uncertainty=0.1)
    net.load["p_mw"] *= 2  # it comes too late for the region
    opened = pickle.loads(pickle.dumps(region))
    np.testing.assert_allclose(opened.b_ub, region.b_ub, atol=1e-7)


@pytest.mark.parametrize("name", [name for name in pr.__all__ if isinstance(getattr(pr, name), type)])
def test_a_pickle_names_no_private_module(name):
    assert b"pp_polyrestrict._" not in pickle.dumps(getattr(pr, name))
