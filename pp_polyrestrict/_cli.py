"""The command line."""

import argparse
import logging
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandapower as pp
import pandas as pd

from . import __version__
from ._adapter import files
from ._errors import (
    InfeasibleError,
    InvalidNetError,
    OptionError,
    PolyrestrictError,
    PolyrestrictWarning,
    UnsupportedNetError,
)
from ._studies.demo import curtailment_study
from ._studies.opf import runopp
from ._studies.result import OPFResult

_EXIT_CODES = {files.FileError: 2, InvalidNetError: 2, OptionError: 2, InfeasibleError: 3, UnsupportedNetError: 4}
_EPILOG = "exit codes: 0 solved, 1 cross-check failed, 2 bad input, 3 infeasible, 4 not modelled"
_MOST_BINDING = 6


def _parser() -> argparse.ArgumentParser:
    about = "Guaranteed-feasible optimal power flow for radial pandapower nets."
    parser = argparse.ArgumentParser(prog="pp-polyrestrict", description=about, epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="solve a PV curtailment study on mv_oberrhein")
    run = commands.add_parser("run", help="solve the OPF of a net in a file", epilog=_EPILOG)
    run.add_argument("net", metavar="NET", type=Path, help="a pandapower JSON or Excel (.xlsx) file")
    run.add_argument("-o", "--output", metavar="OUT.json", type=Path, help="write the net with its results here")
    run.add_argument("--apply", action="store_true", help="also put the set-points in the output's input tables")
    run.add_argument("--enforce-sn-mva", action="store_true", help="keep each controllable unit within its sn_mva")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", PolyrestrictWarning)
        try:
            print(_demo() if arguments.command == "demo" else _run(arguments))
            code = 0
        except PolyrestrictError as error:
            print(f"error: {error}", file=sys.stderr)
            code = _EXIT_CODES.get(type(error), 1)
        except KeyboardInterrupt:
            code = 130
    for warning in caught:
        if issubclass(warning.category, PolyrestrictWarning):
            print(f"warning: {warning.message}", file=sys.stderr)
    return code


def _run(arguments: argparse.Namespace) -> str:
    if arguments.output is not None:
        files.check_writable(arguments.output)
    net = files.load(arguments.net)
    result = runopp(net, enforce_sn_mva=arguments.enforce_sn_mva)
    if arguments.output is not None:
        if arguments.apply:
            result.apply(net)
        files.save(net, arguments.output)
    return f"Cost {result.cost:.8g}, with {len(result.setpoints)} controllable units.\n\n" + _report(
        result, after=_state(net)
    )


def _demo() -> str:
    net = curtailment_study()
    pp.runpp(net, numba=False)
    before = _state(net)
    result = runopp(net)
    title = (
        f"PV curtailment on mv_oberrhein: {len(net.bus)} buses, {len(net.sgen)} plants, 0.95 to 1.05 pu, 100 % loading."
    )
    return f"{title}\n\n" + _report(result, before=before, after=_state(net))


def _state(net: pp.pandapowerNet) -> pd.Series:
    figures = {
        "sgen infeed (MW)": net.res_sgen.p_mw.sum(),
        "from the grid (MW)": net.res_ext_grid.p_mw.sum(),
        "lowest voltage (pu)": net.res_bus.vm_pu.min(),
        "highest voltage (pu)": net.res_bus.vm_pu.max(),
        "highest line loading (%)": net.res_line.loading_percent.max(),
        "highest trafo loading (%)": net.res_trafo.loading_percent.max(),
    }
    return pd.Series(figures).dropna()


def _report(result: OPFResult, **states: pd.Series) -> str:
    binding = result.binding.sort_values("price", ascending=False)
    lines = [pd.DataFrame(states).to_string(float_format="{:.3f}".format, col_space=9), ""]
    lines.append("Limits that bind, the dearest first:" if len(binding) else "No limit of the net binds.")
    lines += [
        f"  {row.et} {row.element}: {row.column} = {row.limit:g}" for row in binding.head(_MOST_BINDING).itertuples()
    ]
    if len(binding) > _MOST_BINDING:
        lines.append(f"  and {len(binding) - _MOST_BINDING} more")
    last = result.history.iloc[-1]
    lines += [
        "",
        f"Stopped ({result.stop_reason.value}) after {last.name} steps and {last.time_s:.2f} s, each proved feasible.",
    ]
    lines.append(f"Cross-check: pp.runpp agrees to {result.validation.max_difference_pu:.1e} pu.")
    return "\n".join(lines)
