"""The range proofs never claim less than a power flow in the box shows."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from pp_polyrestrict._adapter.read.reading import read_net
from pp_polyrestrict._adapter.read.uncertainty import with_uncertainty
from pp_polyrestrict._proofs import Range
from pp_polyrestrict._search.envelopes.boxes import Boxes
from pp_polyrestrict._search.envelopes.origin import find_origin
from pp_polyrestrict._studies.envelopes import envelope_purpose

from ..support import unbalanced
from ..support.random_nets import random_meshed_net, random_net

NETS = {"tree": random_net, "mesh": random_meshed_net, "phases": unbalanced.random_net}


def points(count, rng):
    return np.vstack([list(itertools.product((-1.0, 1.0), repeat=count)), rng.uniform(-1, 1, (100, count))])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", NETS)
def test_no_row_is_cleared_that_a_point_breaks(kind, seed):
    """Each limit is moved to just inside its highest value, so that every row takes the finest bound there is."""
    rng = np.random.default_rng(seed)
    reading = read_net(NETS[kind](seed), envelope_purpose(False, kind == "phases"))
    found = find_origin(with_uncertainty(reading, 0.05 if seed % 4 == 3 else None).formulation, reading.present)
    origin = found.point
    boxes, problem, widths = Boxes(origin), origin.problem, found.own_widths * rng.uniform(0.2, 0.5)
    down, up = np.split(widths, 2)
    wide = np.flatnonzero(down + up)
    offsets = (points(len(wide), rng) @ np.eye(len(up))[wide] + 1) / 2 * (down + up) - down
    u, extra = boxes.setpoints(widths, offsets).T, None
    if problem.uncertain is not None:
        P, Q = rng.choice([-1, 1], (2, u.shape[1], len(problem.demand.power)))
        extra = (P * problem.uncertain.radius.real + 1j * Q * problem.uncertain.radius.imag).T
    values = problem.limits.excess(origin.formulation.power_flows(u, extra, origin)[1])
    highest, spread = values.max(axis=1), np.ptp(values, axis=1)

    def excess(shift):
        limits = replace(problem.limits, bound=problem.limits.bound + highest + shift)
        return Range(origin.under(replace(problem, limits=limits)), boxes.directions, -down, up).excess

    assert (excess(-1e-4 * spread) >= 1e-4 * spread - 1e-9).all()
    if problem.uncertain is None:  # else the points tried fall well short of the worst
        assert np.mean(excess(0.1 * spread + 1e-4) <= 1e-9) > 0.8
