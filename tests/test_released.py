"""What version 0.1.0 pickled still opens, whole.

The file was written by that version. For each kind of result it has the pickle, and its members as plain values.
"""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pp_polyrestrict as pr

STORED = pickle.loads(lzma.decompress((Path(__file__).parent / "support" / "results-0.1.0.pickle.xz").read_bytes()))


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


@pytest.mark.parametrize("name", STORED)
def test_an_old_result_opens_prints_and_can_be_stored_again(name):
    stored, members = STORED[name]
    opened = pickle.loads(stored)
    for result in (opened, pickle.loads(pickle.dumps(opened))):
        assert isinstance(result, getattr(pr, name.split()[0]))
        assert str(result)
        for member, expected in members.items():
            assert_same(getattr(result, member), expected)


def test_old_regions_still_answer():
    region = pickle.loads(STORED["Region"][0])
    assert region.contains(region.anchor)
    assert not region.contains(region.anchor.assign(p_mw=1e3))

    net = pr.networks.three_node()
    near = pr.restriction(net).anchor.assign(p_mw=1.0)
    assert pickle.loads(STORED["WangRegion"][0]).radius(near) == pytest.approx(pr.wang_region(net).radius(near))


@pytest.mark.parametrize("name", [name for name in pr.__all__ if isinstance(getattr(pr, name), type)])
def test_a_pickle_names_no_private_module(name):
    assert b"pp_polyrestrict._" not in pickle.dumps(getattr(pr, name))
