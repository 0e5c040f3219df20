"""An AC optimiser that shares nothing with the package: SLSQP over a Z-bus power flow on pandapower's matrices."""

import copy

import numpy as np
from scipy.optimize import minimize

from .judge import run_pf


def exchange_extremes(net, angles_degree):
    """The furthest (P, Q) from the grid in each direction, for a net with one slack and controllable sgens."""
    net = copy.deepcopy(net)
    units = net.sgen[net.sgen.controllable]
    net.sgen.loc[units.index, ["p_mw", "q_mvar"]] = 0.0
    case, bus_row = run_pf(net)._ppc["internal"], net._pd2ppc_lookups["bus"]
    Y, pq, (slack,), V0 = case["Ybus"].toarray(), case["pq"], case["ref"], case["V"]
    Z = np.linalg.inv(Y[np.ix_(pq, pq)])
    w = -Z @ Y[pq, slack] * V0[slack]
    line_mva, trafo_mva = np.sqrt(3) * net.line.max_i_ka * net.bus.vn_kv[net.line.from_bus].to_numpy(), net.trafo.sn_mva
    ratings = np.concatenate([line_mva * net.line.max_loading_percent, trafo_mva * net.trafo.max_loading_percent])
    ratings = ratings[case["branch_is"]] / 100 / net.sn_mva
    ends, live = np.vstack([case["Yf"].toarray(), case["Yt"].toarray()]), bus_row[net.bus.index]
    high = np.concatenate([units.max_p_mw, units.max_q_mvar]).astype(float)
    low = np.concatenate([units.min_p_mw, units.min_q_mvar]).astype(float)
    where = np.eye(len(V0))[:, bus_row[units.bus]]

    def outputs(shares):
        power = high[:, None] * shares / net.sn_mva
        S = (case["Sbus"][:, None] + where @ (power[: len(units)] + 1j * power[len(units) :]))[pq]
        V = np.repeat(V0[:, None], shares.shape[1], axis=1)
        for _ in range(40):
            V[pq] = w[:, None] + Z @ (S / V[pq]).conj()
        exchange, vm = V[slack] * (Y[slack] @ V).conj() * net.sn_mva, np.abs(V[live])
        room = [net.bus.max_vm_pu.to_numpy()[:, None] - vm, vm - net.bus.min_vm_pu.to_numpy()[:, None]]
        return np.vstack(
            [
                exchange.real,
                exchange.imag,
                *(10 * r for r in room),
                1 - np.abs(ends @ V) ** 2 / np.tile(ratings, 2)[:, None] ** 2,
            ]
        )

    def value(x):
        return outputs(x[:, None])[:, 0]

    def slope(x):
        return (outputs(x[:, None] + 1e-7 * np.eye(len(x))) - value(x)[:, None]) / 1e-7

    points = []
    for angle in np.deg2rad(angles_degree):
        weight = -np.array([np.cos(angle), np.sin(angle)]) / high.sum()
        limits = {"type": "ineq", "fun": lambda x: value(x)[2:], "jac": lambda x: slope(x)[2:]}
        found = minimize(
            lambda x, weight=weight: (weight @ value(x)[:2], weight @ slope(x)[:2]), np.zeros(len(high)), jac=True,
            bounds=[(bound, 1) for bound in low / high], constraints=limits, method="SLSQP",
            options={"ftol": 1e-8, "maxiter": 200},
        )  # fmt: skip
        assert value(found.x)[2:].min() > -1e-5
        points.append(value(found.x)[:2])
    return np.array(points)
