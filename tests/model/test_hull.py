"""The hull of a series holds each of its cases."""

from dataclasses import replace

import numpy as np
import pytest

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._model.demand import UncertainDemand
from pp_polyrestrict._model.hull import alike_cases, hull
from pp_polyrestrict._model.series import Series

from ..support.random_nets import random_net

CASES = 6


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(0)
    one = Series.of(read_net(random_net(1), Purpose()).problem)
    shape = (len(one.demand.power), CASES)
    power, centre, radius = (rng.random(shape) + 1j * rng.random(shape) for _ in range(3))
    bound = rng.random((len(one.problem.limits), CASES))
    return replace(one, demand=replace(one.demand, power=power), uncertain=UncertainDemand(centre, radius), bound=bound)


@pytest.mark.parametrize("part", [np.real, np.imag])
def test_the_hull_is_the_smallest_box_around_the_cases(series, part):
    def ends(problem):
        middle = part(problem.demand.power + problem.uncertain.centre)
        return middle - part(problem.uncertain.radius), middle + part(problem.uncertain.radius)

    each = np.array([ends(series.case(case)) for case in range(CASES)])
    np.testing.assert_allclose(ends(hull(series)), [each[:, 0].min(axis=0), each[:, 1].max(axis=0)], atol=1e-14)
    np.testing.assert_array_equal(hull(series).limits.bound, series.bound.min(axis=1))


@pytest.mark.parametrize("name", ["current", "impedance", "held_v"])
def test_cases_that_differ_in_more_than_power_have_no_hull(series, name):
    by_turns = np.arange(CASES) % 2
    if name == "held_v":
        series = replace(series, held_v=1.0 + 0.01 * by_turns[None])
    else:
        series = replace(series, demand=replace(series.demand, **{name: np.ones(series.demand.power.shape) * by_turns}))
    assert [cases.tolist() for cases in alike_cases(series)] == [[0, 2, 4], [1, 3, 5]]
    with pytest.raises(ValueError, match="may differ only"):
        hull(series)
