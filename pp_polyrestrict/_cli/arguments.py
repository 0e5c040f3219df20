"""The commands and their flags. Each flag is a study's keyword, and one that is not given keeps the study's default."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from .. import __version__
from .._studies.pipeline.options import RULES
from . import commands

_ABOUT = "Optimal power flow, operating envelopes and hosting capacity for pandapower nets, all proved feasible."
_EPILOG = "exit codes: 0 solved, 1 cross-check failed, 2 bad input, 3 infeasible, 4 not modelled"
_MOST_WORKERS = 61  # the most that a process pool can have on Windows


def _bus_list(text: str) -> list[int]:
    words = text.replace(",", " ").split() or [text]  # an empty list is an error too
    try:
        return [int(word) for word in words]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no list of bus indices, such as 3,7,12") from None


def _worker_count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= _MOST_WORKERS:
        raise argparse.ArgumentTypeError(f"{text!r} is no number of processes from 1 to {_MOST_WORKERS}")
    return int(text)


def _final_soc(text: str) -> str | float | pd.Series:
    if text in ("initial", "free"):
        return text
    try:
        if "=" not in text:
            return float(text)
        pairs = [word.split("=") for word in text.replace(",", " ").split()]
        return pd.Series([float(percent) for _, percent in pairs], [int(storage) for storage, _ in pairs])
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not initial, free, a percentage, or such as 0=80,3=50") from None


# The arguments of `add_argument`, by keyword.
FLAGS: dict[str, dict[str, Any]] = {
    "apply": {"action": "store_true", "help": "also put the set-points and positions in the output's input tables"},
    "enforce_sn_mva": {"action": "store_true", "help": "keep each controllable unit within its sn_mva"},
    "fairness": {"choices": ["proportional"], "help": "give all plants and flexible loads the same share"},
    "max_switch_operations": {"type": int, "metavar": "N", "help": "operate at most N of the controllable switches"},
    "uncertainty": {
        "type": float,
        "metavar": "SHARE",
        "help": "keep the limits while each fixed load and sgen varies by this share, such as 0.1",
    },
    "three_phase": {"action": "store_true", "help": "model each phase, as pp.runpp_3ph does"},
    "run_control": {"action": "store_true", "help": "keep the limits once the net's own controllers have acted"},
    "rule": {"choices": RULES, "help": "how the capacity is shared out (default: proportional)"},
    "buses": {"type": _bus_list, "action": "extend", "metavar": "3,7,12", "help": "the buses to study (default: all)"},
    "kind": {"choices": ["generation", "load"], "help": "what is connected (default: generation)"},
    "power_factor": {
        "type": float,
        "metavar": "COS_PHI",
        "help": "negative if Q and P have opposite signs, as for a plant that absorbs Q (default: 1)",
    },
    "existing_violations": {
        "choices": ["raise", "no_worse"],
        "help": "no_worse holds a limit that is already broken at its present value (default: raise)",
    },
    "phase": {
        "choices": ["a", "b", "c", "abc"],
        "help": "with --three-phase, where the new unit is connected (default: abc, a balanced one)",
    },
    "cases": {
        "nargs": "+",
        "action": "extend",
        "metavar": "CSV",
        "help": "keep the limits in each row of these profiles: files such as load.p_mw.csv, a folder of them, "
        "or load.p_mw=FILE",
    },
    "outages": {
        "nargs": "+",
        "action": "extend",
        "metavar": "BRANCHES",
        "help": "keep the limits after any one of these outages too: all, or such as line=3,4 trafo=0",
    },
    "resupply": {
        "action": "store_true",
        "help": "operate the controllable switches after each outage, and keep each as well supplied as it is today",
    },
    "shape": {
        "metavar": "CSV",
        "help": "the new unit's power in each case as a share of its size: FILE, or COLUMN=FILE",
    },
    "max_voltage_change_pu": {
        "type": float,
        "metavar": "PU",
        "help": "the most that the new unit may move any voltage by, such as 0.02",
    },
    "allowance": {
        "type": float,
        "metavar": "SHARE",
        "help": "with no_worse, each limit lies at least this far beyond its present value, such as 0.002",
    },
    "bus": {"type": int, "required": True, "help": "where the connection is asked for"},
    "p_mw": {"type": float, "required": True, "metavar": "MW", "help": "the size that is asked for"},
    "step_h": {
        "type": float,
        "metavar": "HOURS",
        "help": "the length of a time step, if the rows' labels are no times",
    },
    "profiles": {
        "nargs": "+",
        "action": "extend",
        "required": True,
        "metavar": "CSV",
        "help": "the powers, limits and prices at each time step: files such as load.p_mw.csv, a folder of them, "
        "or load.p_mw=FILE",
    },
    "energy_needs": {
        "type": Path,
        "metavar": "CSV",
        "help": "the energy that loads need, with the columns element, start, end and e_mwh",
    },
    "final_soc": {
        "type": _final_soc,
        "metavar": "PERCENT",
        "help": "the least charge at the end: initial (the default), free, a percentage, or by storage as 0=80,3=50",
    },
    "peak_eur_per_mw": {"type": float, "metavar": "PRICE", "help": "a price on the highest import, paid once"},
    "workers": {"type": _worker_count, "metavar": "N", "help": "spread the cases and outages over N processes"},
    "time_limit_s": {
        "type": float,
        "metavar": "SECONDS",
        "help": "then stop searching, and give what is proved so far",
    },
    "progress": {"action": "store_true", "help": "show a progress bar on standard error"},
    "verbose": {"action": "store_true", "help": "trace the search on standard error, to see why it stalls"},
}
_OF_THE_MODEL = ("three_phase", "run_control")
_OF_EVERY_SEARCH = ("cases", "outages", "uncertainty", *_OF_THE_MODEL, "workers", "time_limit_s", "progress", "verbose")
_OF_SITUATIONS = ("cases", "outages", "workers")
_OF_A_HORIZON = ("profiles", "step_h", "energy_needs", "final_soc", "peak_eur_per_mw")
_OF_A_NEW_UNIT = ("kind", "power_factor", "shape", "max_voltage_change_pu", "existing_violations", "allowance", "phase")


@dataclass(frozen=True)
class _Output:
    metavar: str
    help: str


@dataclass(frozen=True)
class _Command:
    function: Callable[..., str]  # whose name is the command's
    summary: str
    flags: tuple[str, ...] = ()
    output: _Output | None = None
    reads_net: bool = True


_NET_OUTPUT = _Output("OUT.json", "write the net with its results here")
_CSV_OUTPUT = _Output("OUT.csv", "write here, not to standard output")
_COMMANDS = (
    _Command(commands.demo, "curtail the PV on a sunny day, and show the feeder before and after", reads_net=False),
    _Command(
        commands.run,
        "solve the OPF of a net in a file",
        ("apply", "enforce_sn_mva", "fairness", "max_switch_operations", *_OF_EVERY_SEARCH),
        _NET_OUTPUT,
    ),
    _Command(
        commands.envelopes,
        "find a safe range of power for each controllable unit, as CSV",
        ("rule", "enforce_sn_mva", *_OF_EVERY_SEARCH),
        _CSV_OUTPUT,
    ),
    _Command(
        commands.hosting,
        "find how much can be connected at each bus, as CSV or GeoJSON",
        ("buses", *_OF_A_NEW_UNIT, "resupply", *_OF_EVERY_SEARCH),
        _Output("OUT", "write a .csv file or a .geojson map here, not CSV to standard output"),
    ),
    _Command(
        commands.connection,
        "answer one request to connect: its firm size, and what the size that is asked for would lose",
        ("bus", "p_mw", "step_h", *_OF_A_NEW_UNIT, "resupply", *_OF_EVERY_SEARCH),
        _Output("OUT.csv", "write the power that is allowed in each case here"),
    ),
    _Command(
        commands.resupply,
        "find the switches to close and to open after each outage, as CSV",
        _OF_EVERY_SEARCH,
        _CSV_OUTPUT,
    ),
    _Command(
        commands.schedule,
        "plan storage and the loads that need energy over many time steps, as CSV",
        (*_OF_A_HORIZON, "enforce_sn_mva", *(flag for flag in _OF_EVERY_SEARCH if flag not in _OF_SITUATIONS)),
        _CSV_OUTPUT,
    ),
    _Command(
        commands.validate,
        "list the limits that a net breaks, and compare this package's power flow with pandapower's",
        _OF_THE_MODEL,
    ),
)


def flag_name(keyword: str) -> str:
    return f"--{keyword.replace('_', '-')}"


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="pp-polyrestrict", description=_ABOUT, epilog=_EPILOG)
    top.add_argument("--version", action="version", version=__version__)
    choices = top.add_subparsers(required=True, metavar="COMMAND")
    for command in _COMMANDS:
        own = choices.add_parser(
            command.function.__name__,
            help=command.summary,
            description=command.summary,
            epilog=_EPILOG,
            argument_default=argparse.SUPPRESS,
        )
        _add_arguments(own, command)
    return top


def _add_arguments(own: argparse.ArgumentParser, command: _Command) -> None:
    own.set_defaults(command=command.function)
    if command.reads_net:
        own.add_argument("source", metavar="NET", type=Path, help="a pandapower JSON or Excel (.xlsx) file")
    if command.output is not None:
        own.add_argument("-o", "--output", metavar=command.output.metavar, type=Path, help=command.output.help)
    for keyword in command.flags:
        own.add_argument(flag_name(keyword), **FLAGS[keyword])
