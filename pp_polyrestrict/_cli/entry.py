"""Run a command, and turn its errors and warnings into lines of text and an exit code."""

import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Sequence

from .._errors import (
    InfeasibleError,
    InvalidNetError,
    OptionError,
    PolyrestrictError,
    PolyrestrictWarning,
    UnsupportedNetError,
)
from .arguments import FLAGS, parser
from .files import FileError

_EXIT_CODES = {FileError: 2, InvalidNetError: 2, OptionError: 2, InfeasibleError: 3, UnsupportedNetError: 4}
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(parser().parse_args(argv))
    command, code = arguments.pop("command"), 0
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", PolyrestrictWarning)
        try:
            _show(command(**arguments))
        except PolyrestrictError as error:
            print(f"error: {_in_flags(str(error))}", file=sys.stderr)
            code = next((code for kind, code in _EXIT_CODES.items() if isinstance(error, kind)), 1)
        except KeyboardInterrupt:
            code = _INTERRUPTED
    notes = (str(warning.message) for warning in caught if issubclass(warning.category, PolyrestrictWarning))
    for note in dict.fromkeys(notes):
        print(f"warning: {_in_flags(note)}", file=sys.stderr)
    return code


def _show(text: str) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the terminal's code page lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        print(text, flush=True)
    except BrokenPipeError:  # the reader, such as `head`, has what it wanted. Python would flush again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _in_flags(text: str) -> str:
    """A cure that names a keyword of the study, spelt as on the command line."""
    return re.sub(
        rf"""\b({"|".join(FLAGS)})=(?:True\b|["'](\w+)["'])""",
        lambda found: f"--{found[1].replace('_', '-')} {found[2] or ''}".rstrip(),
        text,
    )
