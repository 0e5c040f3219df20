"""Every call to the private functions of pandapower and pandas."""

import inspect
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import _init_runpp_options
from pandapower.build_bus import _add_ext_grid_sc_impedance, _calc_pq_elements_and_add_on_ppc
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch as br
from pandapower.pypower import idx_bus as bs
from pandapower.results import init_results

from .._model.arrays import Array
from .._warning_filters import silenced
from .check.schema import TABLES

_RUNPP_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(pp.runpp).parameters.items()
    if name in inspect.signature(_init_runpp_options).parameters and parameter.default is not parameter.empty
}
# pandapower 3.1 has one share of voltage dependence for P and Q together.
SPLIT_LOAD_SHARES = hasattr(bs, "CID_P")


@dataclass(frozen=True, eq=False)
class Case:
    """The live part of the net as `pp.runpp` sees it, in per unit. Rows are pandapower's solver buses."""

    bus_row: Array  # for each row of net.bus, or -1 if no slack reaches it
    base_kv: Array
    demand: Array
    shunt: Array
    ends: Array  # (2, branches): from and to
    impedance: Array  # (2, branches), as seen from each end
    end_shunt: Array  # (2, branches), on the inner side of the tap
    tap: Array
    branch_et: Array
    branch_position: Array  # in that table
    winding: Array  # 0, 1 and 2 for a trafo3w's hv, mv and lv branch

    def branch_label(self, net: pp.pandapowerNet, branch: int | np.integer) -> int:
        return int(net[self.branch_et[branch]].index[self.branch_position[branch]])

    def branch_name(self, net: pp.pandapowerNet, branch: int | np.integer) -> str:
        return f"{self.branch_et[branch]} {self.branch_label(net, branch)}"


def convert(net: pp.pandapowerNet, options: dict[str, Any]) -> Case:
    """Run pandapower's power flow conversion. It writes to `net`, so pass a working copy."""
    _prepare(net, options)
    return _case(net, _pd2ppc(net)[1])


def convert_sequences(net: pp.pandapowerNet, options: dict[str, Any]) -> list[Case]:
    """The positive, negative and zero sequence as `pp.runpp_3ph` sees them, but with `sn_mva` as the base of all three
    phases together. It writes to `net`, so pass a working copy.
    """
    _prepare(net, options)
    net["_options"]["mode"] = "pf_3ph"
    cases = []
    for sequence in (1, 2, 0):
        with silenced():
            live = _pd2ppc(net, sequence=sequence)[1]
            if sequence == 2:
                _add_ext_grid_sc_impedance(net, live)
        case = _case(net, live)
        cases.append(replace(case, impedance=case.impedance / 3, end_shunt=3 * case.end_shunt, shunt=3 * case.shunt))
    return cases


def _prepare(net: pp.pandapowerNet, options: dict[str, Any]) -> None:
    _init_runpp_options(net, **{**_RUNPP_DEFAULTS, **options, "init": "flat", "numba": False, "lightsim2grid": False})
    _fresh_lookups(net)


def _case(net: pp.pandapowerNet, live: dict[str, Any]) -> Case:
    bus, branch, lookups = live["bus"], live["branch"].real, net["_pd2ppc_lookups"]
    in_use = live["internal"]["branch_is"]
    et, position, winding = np.empty(len(in_use), "U16"), np.zeros(len(in_use), int), np.zeros(len(in_use), int)
    for table, (first, last) in dict(lookups["branch"]).items():
        et[first:last] = table
        if table == "switch":
            position[first:last] = np.flatnonzero(net["_impedance_bb_switches"])
        else:
            winding[first:last], position[first:last] = np.divmod(np.arange(last - first), len(net[table]))
    rows = lookups["bus"][net.bus.index.to_numpy()]
    impedance = branch[:, br.BR_R] + 1j * branch[:, br.BR_X]
    charging = branch[:, br.BR_G] + 1j * branch[:, br.BR_B]
    return Case(
        bus_row=np.where((rows < len(bus)) & net.bus.in_service.to_numpy(), rows, -1),
        base_kv=bus[:, bs.BASE_KV],
        demand=(bus[:, bs.PD] + 1j * bus[:, bs.QD]) / net.sn_mva,
        shunt=(bus[:, bs.GS] + 1j * bus[:, bs.BS]) / net.sn_mva,
        ends=branch[:, [br.F_BUS, br.T_BUS]].T.astype(int),
        impedance=np.array([impedance, impedance + branch[:, br.BR_R_ASYM] + 1j * branch[:, br.BR_X_ASYM]]),
        end_shunt=np.array([charging, charging + branch[:, br.BR_G_ASYM] + 1j * branch[:, br.BR_B_ASYM]]) / 2,
        tap=np.where(branch[:, br.TAP] == 0, 1.0, branch[:, br.TAP]) * np.exp(1j * np.deg2rad(branch[:, br.SHIFT])),
        branch_et=et[in_use],
        branch_position=position[in_use],
        winding=winding[in_use],
    )


def runpp(net: pp.pandapowerNet, **options: Any) -> None:
    """`pp.runpp` without its warnings, which speak of our working copy and of starts that we discard."""
    with silenced():
        pp.runpp(net, **options)


def numba_is_warm(with_gens: bool) -> bool:
    """Whether an earlier `pp.runpp` has compiled the Jacobian for this kind of net."""
    module = sys.modules.get("pandapower.pf.create_jacobian_numba")
    return bool(getattr(getattr(module, "create_J" if with_gens else "create_J2", None), "signatures", ()))


def column_arrays(frame: pd.DataFrame) -> dict[Any, Any]:
    """`frame.items()` would build a Series for each column, which takes longer than all that is done with them."""
    return dict(zip(frame.columns.tolist(), frame._iter_column_arrays(), strict=True))


def runpp_3ph(net: pp.pandapowerNet, **options: Any) -> None:
    with silenced():
        pp.runpp_3ph(net, **options)


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """Leave out the options that this version of `pp.runpp` does not apply to sgens."""
    source = (
        inspect.getsource(_calc_pq_elements_and_add_on_ppc)
        if {"enforce_p_lims", "enforce_q_lims"} & options.keys()
        else ""
    )
    return {name: value for name, value in options.items() if not name.startswith("enforce_") or name in source}


def uses_angles(net: pp.pandapowerNet) -> bool:
    """What `calculate_voltage_angles` came to in the last conversion of `net`."""
    return bool(net["_options"]["calculate_voltage_angles"])


def _fresh_lookups(net: pp.pandapowerNet) -> None:
    names = ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")
    net["_pd2ppc_lookups"] = {name: np.array([], dtype=np.int64) for name in names}


def blank_results(net: pp.pandapowerNet, three_phase: bool = False) -> None:
    """Fill the power flow's result tables with NaN."""
    init_results(net, "pf_3ph" if three_phase else "pf")


def other_elements(net: pp.pandapowerNet) -> list[tuple[str, pd.DataFrame]]:
    """The tables that are not modelled, though pandapower computes results for them. New versions may add some."""
    names = (name for name in net if f"_empty_res_{name}" in net and name not in TABLES and name != "protection")
    return [(name, net[name]) for name in names if isinstance(net[name], pd.DataFrame) and "in_service" in net[name]]
