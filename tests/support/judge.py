"""Judge set-points with pandapower's Newton-Raphson solver alone."""

import copy

import numpy as np
import pandapower as pp

UNIT_TABLES = ("load", "sgen", "storage")


def controllable(net, table):
    if "controllable" not in net[table]:
        return net[table].index[:0]
    return net[table].index[net[table].controllable.eq(True) & net[table].in_service]


def run_pf(net):
    pp.runpp(net, tolerance_mva=1e-10, max_iteration=50, numba=False)
    return net


def replay(net, setpoints, in_place=False):
    """A cold-start power flow at the set-points, on a copy of the net."""
    net = net if in_place else copy.deepcopy(net)
    for table, rows in setpoints.groupby(level=0):
        columns = {"gen": ["p_mw", "vm_pu"], "ext_grid": ["vm_pu"]}.get(table, ["p_mw", "q_mvar"])
        units = rows.index.get_level_values(1)
        net[table].loc[units, columns] = rows[columns].to_numpy(float)
        if table != "ext_grid":
            net[table].loc[units, "scaling"] = 1.0
    return run_pf(net)


def violations(net):
    """Each kind of limit that the solved net breaks, as text."""
    checks = [("bus", "vm_pu", net.bus.index, 1e-8)]
    checks += [(t, "loading_percent", net[t].index, 1e-5) for t in ("line", "trafo", "trafo3w")]
    checks += [(t, c, controllable(net, t), 1e-8) for t in UNIT_TABLES for c in ("p_mw", "q_mvar")]
    checks += [(t, c, net[t].index, 1e-6) for t in ("ext_grid", "gen") for c in ("p_mw", "q_mvar")]
    found = []
    for table, column, rows, tolerance in checks:
        for side, sign in (("min", -1), ("max", 1)):
            if len(rows) and f"{side}_{column}" in net[table]:
                limit = net[table].loc[rows, f"{side}_{column}"].astype(float)
                excess = sign * (net[f"res_{table}"].loc[rows, column] - limit)
                if excess.max() > tolerance:
                    found.append(f"{table} {excess.idxmax()} is {excess.max():.2g} past {side}_{column}")
    return found


def confirmed(net, setpoints, in_place=False):
    solved = replay(net, setpoints, in_place)
    assert not violations(solved), violations(solved)
    return solved


def cost(net):
    """The cost tables on the results, in each element's own sign, over the elements in service."""
    total = 0.0
    for row in net.poly_cost.itertuples():
        if net[row.et].in_service.at[row.element]:
            p, q = (net[f"res_{row.et}"].at[row.element, column] for column in ("p_mw", "q_mvar"))
            total += np.polyval([row.cp2_eur_per_mw2, row.cp1_eur_per_mw, row.cp0_eur], p)
            total += np.polyval([row.cq2_eur_per_mvar2, row.cq1_eur_per_mvar, row.cq0_eur], q)
    for row in net.pwl_cost.itertuples():
        if net[row.et].in_service.at[row.element]:
            value = net[f"res_{row.et}"].at[row.element, "p_mw" if row.power_type == "p" else "q_mvar"]
            total += row.points[0][0] * row.points[0][2]
            total += sum(slope * (np.clip(value, start, end) - start) for start, end, slope in row.points)
    return float(total)


def losses(net):
    return float(net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())


def bisect(feasible, low, high, rounds=30):
    """The point between a feasible `low` and an infeasible `high` where feasibility ends."""
    for _ in range(rounds):
        middle = (low + high) / 2
        try:
            ok = feasible(middle)
        except pp.LoadflowNotConverged:
            ok = False
        low, high = (middle, high) if ok else (low, middle)
    return low


def hosting_by_bisection(net, buses, kind="generation", power_factor=1.0, rounds=24, most_mw=256.0):
    net = copy.deepcopy(net)
    table = "sgen" if kind == "generation" else "load"
    new = (pp.create_sgen if table == "sgen" else pp.create_load)(net, buses[0], p_mw=0.0)

    def feasible(p_mw):
        net[table].loc[new, ["p_mw", "q_mvar"]] = p_mw, p_mw * np.sqrt(1 - power_factor**2) / power_factor
        return not violations(run_pf(net))

    found = []
    for bus in buses:
        net[table].at[new, "bus"] = bus
        found.append(bisect(feasible, 0.0, most_mw, rounds))
    return np.array(found)
