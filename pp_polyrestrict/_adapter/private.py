"""Every call to the private functions of pandapower and pandas."""

import functools
import inspect
import sys
from collections.abc import Mapping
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

from .._model.arrays import Complexes, Indices, Reals, Texts
from .._warning_filters import silenced
from .check.schema import TABLES

_RUNPP_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(pp.runpp).parameters.items()
    if name in inspect.signature(_init_runpp_options).parameters and parameter.default is not parameter.empty
}
# pandapower's numbers for the sequences.
_ZERO = 0
_POSITIVE = 1
_NEGATIVE = 2
# pandapower 3.1 has one share of voltage dependence for P and Q together.
SPLIT_LOAD_SHARES = hasattr(bs, "CID_P")


@dataclass(frozen=True, eq=False)
class Converted:
    """The live part of the net as `pp.runpp` sees it, in per unit. Rows are pandapower's solver buses."""

    bus_row: Indices  # for each row of net.bus, or -1 if no slack reaches it
    base_kv: Reals
    demand: Complexes
    shunt: Complexes
    ends: Indices  # (2, branches): from and to
    impedance: Complexes  # (2, branches), as seen from each end
    end_shunt: Complexes  # (2, branches), on the inner side of the tap
    tap: Complexes
    branch_et: Texts
    branch_row: Indices  # its row in that table
    winding: Indices  # 0, 1 and 2 for a trafo3w's hv, mv and lv branch

    def branch_label(self, net: pp.pandapowerNet, branch: int | np.integer) -> int:
        return int(net[self.branch_et[branch]].index[self.branch_row[branch]])

    def branch_name(self, net: pp.pandapowerNet, branch: int | np.integer) -> str:
        return f"{self.branch_et[branch]} {self.branch_label(net, branch)}"


def convert(net: pp.pandapowerNet, options: dict[str, Any]) -> Converted:
    """Run pandapower's power flow conversion. It writes to `net`, so pass a working copy."""
    _prepare(net, options)
    return _case(net, _pd2ppc(net)[1])


def convert_sequences(net: pp.pandapowerNet, options: dict[str, Any]) -> list[Converted]:
    """The positive, negative and zero sequence as `pp.runpp_3ph` sees them, but with `sn_mva` as the base of all three
    phases together. It writes to `net`, so pass a working copy.
    """
    _prepare(net, options)
    net["_options"]["mode"] = "pf_3ph"
    cases = []
    for sequence in (_POSITIVE, _NEGATIVE, _ZERO):
        with silenced():
            live = _pd2ppc(net, sequence=sequence)[1]
            if sequence == _NEGATIVE:
                _add_ext_grid_sc_impedance(net, live)
        converted = _case(net, live)
        cases.append(
            replace(
                converted,
                impedance=converted.impedance / 3,
                end_shunt=3 * converted.end_shunt,
                shunt=3 * converted.shunt,
            )
        )
    return cases


def _prepare(net: pp.pandapowerNet, options: dict[str, Any]) -> None:
    no_solver = {"init": "flat", "numba": False, "lightsim2grid": False}
    _init_runpp_options(net, **{**_RUNPP_DEFAULTS, **options, **no_solver})
    lookups = ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")
    net["_pd2ppc_lookups"] = {name: np.array([], dtype=np.int64) for name in lookups}


def _case(net: pp.pandapowerNet, live: dict[str, Any]) -> Converted:
    bus = live["bus"]
    bus_row = net["_pd2ppc_lookups"]["bus"][net.bus.index.to_numpy()]
    is_live = (bus_row < len(bus)) & net.bus.in_service.to_numpy()

    branch = live["branch"].real
    impedance = branch[:, br.BR_R] + 1j * branch[:, br.BR_X]
    impedance_asymmetry = branch[:, br.BR_R_ASYM] + 1j * branch[:, br.BR_X_ASYM]
    charging = branch[:, br.BR_G] + 1j * branch[:, br.BR_B]
    charging_asymmetry = branch[:, br.BR_G_ASYM] + 1j * branch[:, br.BR_B_ASYM]
    ratio = np.where(branch[:, br.TAP] == 0, 1.0, branch[:, br.TAP])  # PYPOWER writes 0 for no transformer

    in_use = live["internal"]["branch_is"]
    et, row, winding = _branch_origins(net, len(in_use))
    return Converted(
        bus_row=np.where(is_live, bus_row, -1),
        base_kv=bus[:, bs.BASE_KV],
        demand=(bus[:, bs.PD] + 1j * bus[:, bs.QD]) / net.sn_mva,
        shunt=(bus[:, bs.GS] + 1j * bus[:, bs.BS]) / net.sn_mva,
        ends=branch[:, [br.F_BUS, br.T_BUS]].T.astype(int),
        impedance=np.array([impedance, impedance + impedance_asymmetry]),
        end_shunt=np.array([charging, charging + charging_asymmetry]) / 2,
        tap=ratio * np.exp(1j * np.deg2rad(branch[:, br.SHIFT])),
        branch_et=et[in_use],
        branch_row=row[in_use],
        winding=winding[in_use],
    )


def _branch_origins(net: pp.pandapowerNet, count: int) -> tuple[Texts, Indices, Indices]:
    """Each of pandapower's branches comes from a table, a row of it, and a winding."""
    et = np.empty(count, "U16")
    row = np.zeros(count, int)
    winding = np.zeros(count, int)
    for table, (first, last) in dict(net["_pd2ppc_lookups"]["branch"]).items():
        own = slice(first, last)
        et[own] = table
        if table == "switch":
            row[own] = np.flatnonzero(net["_impedance_bb_switches"])
        else:
            winding[own], row[own] = np.divmod(np.arange(last - first), len(net[table]))
    return et, row, winding


def runpp(net: pp.pandapowerNet, **options: Any) -> None:
    """`pp.runpp` without its warnings, which speak of our working copy and of starts that we discard."""
    with silenced():
        pp.runpp(net, **options)


def numba_is_warm(with_gens: bool) -> bool:
    """Whether an earlier `pp.runpp` has compiled the Jacobian for this kind of net."""
    module = sys.modules.get("pandapower.pf.create_jacobian_numba")
    jacobian = getattr(module, "create_J" if with_gens else "create_J2", None)
    return bool(getattr(jacobian, "signatures", ()))


def column_arrays(frame: pd.DataFrame) -> dict[Any, Any]:
    """`frame.items()` would build a Series for each column, which takes longer than all that is done with them."""
    return dict(zip(frame.columns.tolist(), frame._iter_column_arrays(), strict=True))


def runpp_3ph(net: pp.pandapowerNet, **options: Any) -> None:
    with silenced():
        pp.runpp_3ph(net, **options)


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """Leave out `enforce_p_lims` where this version of `pp.runpp` does not have it."""
    return {name: value for name, value in options.items() if name != "enforce_p_lims" or _applies_to_sgens(name)}


def clips_sgens(options: Mapping[str, Any], name: str) -> bool:
    """Whether an option such as `enforce_q_lims` is set and clips sgens. Older versions apply it to gens alone."""
    return bool(options.get(name)) and _applies_to_sgens(name)


@functools.cache
def _applies_to_sgens(option: str) -> bool:
    return option in inspect.getsource(_calc_pq_elements_and_add_on_ppc)


def uses_angles(net: pp.pandapowerNet) -> bool:
    """What `calculate_voltage_angles` came to in the last conversion of `net`."""
    return bool(net["_options"]["calculate_voltage_angles"])


def blank_results(net: pp.pandapowerNet, three_phase: bool = False) -> None:
    """Fill the power flow's result tables with NaN."""
    init_results(net, "pf_3ph" if three_phase else "pf")


def other_elements(net: pp.pandapowerNet) -> list[tuple[str, pd.DataFrame]]:
    """The tables that are not modelled, though pandapower computes results for them. New versions may add some."""
    names = (name for name in net if f"_empty_res_{name}" in net and name not in TABLES and name != "protection")
    return [(name, net[name]) for name in names if isinstance(net[name], pd.DataFrame) and "in_service" in net[name]]


def iterations(net: pp.pandapowerNet) -> int:
    """How many iterations the last `pp.runpp` on the net took."""
    return int(net["_ppc"]["iterations"])


_COMPACT_TEMPLATES: dict[tuple[Any, ...], pd.DataFrame] = {}


def compact_result_templates(net: pp.pandapowerNet) -> None:
    """This replaces the empty result tables of a working copy by equal ones that are quick to copy.

    Each power flow copies two dozen of them. With a block for each column, that is a seventh of a small one.
    """
    for name, template in net.items():
        if name.startswith("_empty_res_") and isinstance(template, pd.DataFrame) and not len(template.index):
            key = (name, *template.columns.tolist())
            if key not in _COMPACT_TEMPLATES:
                _COMPACT_TEMPLATES[key] = template.copy()  # the copy joins its columns in one block
            net[name] = _COMPACT_TEMPLATES[key]
