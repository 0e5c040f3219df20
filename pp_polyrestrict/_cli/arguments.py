"""The commands and their flags. Each flag is a study's keyword, and one that is not given keeps the study's default."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import __version__
from .._studies.pipeline.options import RULES
from . import commands

_EPILOG = "exit codes: 0 solved, 1 cross-check failed, 2 bad input, 3 infeasible, 4 not modelled"


def _buses(text: str) -> list[int]:
    try:
        return [int(word) for word in text.replace(",", " ").split() or [text]]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no list of bus indices, such as 3,7,12") from None


FLAGS: dict[str, dict[str, Any]] = {
    "apply": {"action": "store_true", "help": "also put the set-points and positions in the output's input tables"},
    "enforce_sn_mva": {"action": "store_true", "help": "keep each controllable unit within its sn_mva"},
    "fairness": {"choices": ["proportional"], "help": "curtail all plants by the same share"},
    "uncertainty": {
        "type": float,
        "metavar": "SHARE",
        "help": "keep the limits while each fixed load and sgen varies by this share, such as 0.1",
    },
    "three_phase": {"action": "store_true", "help": "model each phase, as pp.runpp_3ph does"},
    "rule": {"choices": RULES, "help": "how the room is shared out (default: proportional)"},
    "buses": {"type": _buses, "action": "extend", "metavar": "3,7,12", "help": "the buses to study (default: all)"},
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
}


def parser() -> argparse.ArgumentParser:
    about = "Optimal power flow, operating envelopes and hosting capacity for pandapower nets, all proved feasible."
    top = argparse.ArgumentParser(prog="pp-polyrestrict", description=about, epilog=_EPILOG)
    top.add_argument("--version", action="version", version=__version__)
    choices = top.add_subparsers(required=True, metavar="COMMAND")

    def add(command: Callable[..., str], summary: str) -> argparse.ArgumentParser:
        sub = choices.add_parser(
            command.__name__, help=summary, description=summary, epilog=_EPILOG, argument_default=argparse.SUPPRESS
        )
        sub.set_defaults(command=command)
        return sub

    add(commands.demo, "curtail the PV on a sunny day, and show the feeder before and after")
    run = add(commands.run, "solve the OPF of a net in a file")
    run.add_argument("-o", "--output", metavar="OUT.json", type=Path, help="write the net with its results here")
    _add_study(run, "apply", "enforce_sn_mva", "fairness", "uncertainty")
    envelopes = add(commands.envelopes, "find a safe range of power for each controllable unit, as CSV")
    hosting = add(commands.hosting, "find how much can be connected at each bus, as CSV")
    for sub in (envelopes, hosting):
        sub.add_argument("-o", "--output", metavar="OUT.csv", type=Path, help="write here, not to standard output")
    _add_study(envelopes, "rule", "enforce_sn_mva", "uncertainty")
    _add_study(hosting, "buses", "kind", "power_factor", "existing_violations", "phase")
    _add_study(add(commands.validate, "compare this package's power flow of a net with pandapower's"))
    return top


def _add_study(command: argparse.ArgumentParser, *keywords: str) -> None:
    command.add_argument("source", metavar="NET", type=Path, help="a pandapower JSON or Excel (.xlsx) file")
    for keyword in (*keywords, "three_phase"):
        command.add_argument(f"--{keyword.replace('_', '-')}", **FLAGS[keyword])
