"""The open points of least losses, beside one power flow and beside branch exchange with `pp.runpp`."""

import copy
from functools import partial

import networkx as nx
import pandapower as pp
import pandapower.topology as top

import pp_polyrestrict as pr
from tests.support.judge import losses
from tests.support.rings import case33bw, mv_oberrhein

from .measure import header, measure, row

_LEAST_GAIN_MW = 1e-9


def _loop(net: pp.pandapowerNet, tie: int) -> list[int]:
    """One switch of each line on the loop that this open switch would close."""
    graph = top.create_nxgraph(net)
    graph.add_edges_from(("grid", bus, ("ext_grid", bus)) for bus in net.ext_grid.bus)
    path = nx.shortest_path(graph, *net.line.loc[net.switch.element[tie], ["from_bus", "to_bus"]])
    on_path = [element for ends in nx.utils.pairwise(path) for et, element in graph[ends[0]][ends[1]] if et == "line"]
    return net.switch[net.switch.element.isin(on_path)].drop_duplicates("element").index.tolist()


def _losses_if_exchanged(net: pp.pandapowerNet, tie: int, other: int) -> float:
    net.switch.loc[[tie, other], "closed"] = [True, False]
    try:
        pp.runpp(net)
        return losses(net)
    except pp.LoadflowNotConverged:
        return float("inf")
    finally:
        net.switch.loc[[tie, other], "closed"] = [False, True]


def _branch_exchange(net: pp.pandapowerNet) -> tuple[float, int]:
    """The losses and the power flows, when each open point in turn moves to the best place on its loop."""
    net = copy.deepcopy(net)
    pp.runpp(net)
    least = losses(net)
    power_flows = 1
    ties = net.switch.index[~net.switch.closed].tolist()
    unmoved = 0
    while unmoved < len(ties):
        tie = ties.pop(0)
        tried = {other: _losses_if_exchanged(net, tie, other) for other in _loop(net, tie)}
        power_flows += len(tried)
        best = min(tried, key=tried.__getitem__, default=tie)
        unmoved += 1
        if tried.get(best, least) < least - _LEAST_GAIN_MW:
            net.switch.loc[[tie, best], "closed"] = [True, False]
            least = tried[best]
            tie = best
            unmoved = 1
        ties.append(tie)
    return least, power_flows


def switching() -> None:
    ours = "Losses after", "Operations", "Time", "In calls of pp.runpp"
    theirs = "Branch exchange: losses", "Its power flows", "Its time, against ours"
    header("Net", "Switches", "Losses before", *ours, *theirs)
    for name, build in {"case33bw": case33bw, "mv_oberrhein": mv_oberrhein}.items():
        net = build()
        power_flow = measure(partial(pp.runpp, net), repeats=10)
        before = losses(net)
        chosen = measure(partial(pr.runopp, net), repeats=5)
        operations = (chosen.value.positions["switch"] != net.switch.closed).sum()
        exchange = measure(partial(_branch_exchange, net), repeats=1)
        least, power_flows = exchange.value
        row(
            name,
            len(net.switch),
            f"{1e3 * before:.2f} kW",
            f"{1e3 * losses(net):.2f} kW",
            operations,
            f"{chosen.seconds:.2f} s",
            f"{chosen.seconds / power_flow.seconds:.1f}",
            f"{1e3 * least:.2f} kW",
            power_flows,
            f"{exchange.seconds / chosen.seconds:.0f} times",
        )
