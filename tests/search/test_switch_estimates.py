"""The estimates that rank switching states, against `pp.runpp`."""

import numpy as np
import pandapower as pp
import pytest

from pp_polyrestrict._adapter import Purpose, read_net, read_positions
from pp_polyrestrict._model.switch_states import Neighbours
from pp_polyrestrict._search.discrete.switches.exchange import Loading, Tableau
from pp_polyrestrict._search.discrete.switches.flows import ClosedNet, StateFlows
from tests.support.judge import run_pf
from tests.support.rings import ladder, substation, switched


@pytest.mark.parametrize("with_gens", [False, True])
def test_the_batched_power_flows_agree_with_pandapower(with_gens):
    net = substation()
    net.trafo["tap_pos"] = [2, -1]
    net.trafo["tap_changer_type"] = "Ratio"
    if with_gens:
        pp.create_gen(net, 3, 0.5, vm_pu=1.0, controllable=False)
        pp.create_gen(net, 6, 0.2, vm_pu=1.01, controllable=False)
    reading = read_net(net, Purpose())
    positions = read_positions(reading.source)
    closed_net = positions.closed_reading(reading, positions.present)
    grid = closed_net.source.grid
    edges = positions.switches.edges_in(grid)
    flows = StateFlows(ClosedNet(closed_net.problem, edges, len(edges)), positions.switches.graph)
    states = positions.first_states[::8]
    at = closed_net.problem.quantities
    for closed, y in zip(states, flows.solve(states, reading.present).y.T, strict=True):
        solved = run_pf(switched(net, closed))
        np.testing.assert_allclose(np.sqrt(y[at.v])[grid.bus_node], solved.res_bus.vm_pu, atol=1e-5)
        np.testing.assert_allclose(y[at.P] * net.sn_mva, solved.res_ext_grid.p_mw, atol=1e-4)


def test_the_tableau_has_the_losses_of_constant_currents():
    positions = read_positions(read_net(ladder(0), Purpose()).source)
    graph = positions.switches.graph
    random = np.random.default_rng(0)
    drawn = random.random(graph.size) + 1j * random.random(graph.size)
    resistance = graph.impedance.real
    incidence = np.eye(graph.size)[graph.ends[1]] - np.eye(graph.size)[graph.ends[0]]

    def currents(closed):
        conducts = graph.conducting(closed)
        current = np.zeros(len(conducts), complex)
        current[conducts] = np.linalg.solve(incidence[conducts].T[1:], drawn[1:])
        return current

    def losses(closed):
        return resistance @ np.abs(currents(closed)) ** 2

    around = Neighbours(positions.states, graph.present)
    tableau = Tableau(around, Loading(currents(graph.present), resistance, 0 * resistance), 0.0)
    changes = [losses(closed) - losses(graph.present) for closed in around.exchanges(around.exchangeable)]
    np.testing.assert_allclose(tableau.changes_of(around.exchangeable), changes)
    assert losses(tableau.local_optima(1)[0]) == pytest.approx(min(map(losses, positions.states.up_to(1000))))
