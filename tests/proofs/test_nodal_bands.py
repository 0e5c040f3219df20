"""An uncertain voltage of a slack or a gen, in both nodal proofs, against the true solutions across its band."""

from dataclasses import replace

import numpy as np
import pytest

from pp_polyrestrict._model.demand import UncertainDemand
from pp_polyrestrict._proofs import SetpointBox, has_solution, prove_range, proved_excess
from pp_polyrestrict._proofs.nodal import point as entry

from ..support.circuits import BOXES, Toy, grid_points, with_limits

ROUNDING = 1e-11
RING, RING_MOVES = BOXES["ring"]


def banded(formulation, radius):
    nothing = np.zeros_like(formulation.problem.demand.power)
    return formulation.under(
        replace(formulation.problem, uncertain=UncertainDemand(nothing, nothing, np.array(radius)))
    )


def ring_at(change):
    """The ring, with so much added to the squared voltages of its slack and its gen."""
    slack = RING.slack * np.sqrt(1 + change[0] / abs(RING.slack) ** 2)
    return replace(RING, slack=slack, gens={2: np.sqrt(RING.gens[2] ** 2 + change[1])})


@pytest.mark.parametrize(("prove", "share"), [(entry.prove_range_by_discs, 1.0), (proved_excess, 0.01)])
@pytest.mark.parametrize("radius", [(0.02, 0.0), (0.0, 0.01), (0.01, 0.01)])
def test_each_row_is_covered_across_the_band(radius, prove, share):
    C = RING.rows(mixed=2)
    values = [C @ ring_at(t * radius).solve().y for t in grid_points(2)]
    highest = np.max(values, axis=0)
    excess = prove(banded(with_limits(RING.formulation, C, highest), radius).power_flow(RING.u()))
    assert (excess >= -ROUNDING).all()
    voltages = np.arange(1, RING.buses)
    assert (excess[voltages] <= share * max(radius)).all()


def test_the_rough_bound_has_the_error_of_third_order():
    """Near the collapse, the lowest voltage lies far below its quadratic, and above the first bound."""
    toy = Toy.chain(1.0, power={1: 0.2})
    lowest = replace(toy, slack=np.sqrt(0.88)).solve().y[1]
    point = banded(with_limits(toy.formulation, -toy.rows()[1:2], -0.5), [0.12]).power_flow(toy.u())
    assert proved_excess(point).item() >= 0.5 - lowest


def test_a_range_is_covered_across_the_band():
    radius = np.array([0.02, 0.01])
    C = RING.rows(mixed=2)
    values = [C @ ring_at(t[:2] * radius).solve_at(RING_MOVES, t[2:] / 2).y for t in grid_points(4, 2)]
    formulation = banded(with_limits(RING.formulation, C, np.max(values, axis=0) - 1e-6), radius)
    box = SetpointBox(RING.u(), RING.moves(RING_MOVES), np.full(2, -0.5), np.full(2, 0.5))
    assert (prove_range(formulation, box) >= 1e-6 - ROUNDING).all()


@pytest.mark.parametrize("few_ports", [0, 200], ids=["discs", "expansion"])
def test_a_band_that_reaches_the_collapse_has_no_proof(few_ports, monkeypatch):
    """The load has a solution while the slack's squared voltage is at least 4 r p = 0.8."""
    monkeypatch.setattr(entry, "_FEW_PORTS", few_ports)
    toy = Toy.chain(1.0, power={1: 0.2})
    assert has_solution(banded(toy.formulation, [0.05]).power_flow(toy.u()))
    assert not has_solution(banded(toy.formulation, [0.201]).power_flow(toy.u()))
