"""Run a command, and turn its errors and warnings into lines of text and an exit code."""

import contextlib
import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .._errors import (
    InfeasibleError,
    InvalidNetError,
    OptionError,
    PolyrestrictError,
    PolyrestrictWarning,
    UnsupportedNetError,
)
from .arguments import FLAGS, flag_name, parser
from .files import FileError

_SOLVED = 0
_EXIT_CODES = {FileError: 2, InvalidNetError: 2, OptionError: 2, InfeasibleError: 3, UnsupportedNetError: 4}
_NOT_CONFIRMED = 1  # any other error of the package
_INTERRUPTED = 130  # as a shell reports SIGINT

# Such as three_phase=True or kind="load".
_KEYWORD_WITH_VALUE = re.compile(rf"""\b(?P<keyword>{"|".join(FLAGS)})=(?:True\b|["'](?P<word>\w+)["'])""")
_KEYWORD_TO_PASS = re.compile(rf"(?<=Pass )(?:{'|'.join(FLAGS)})(?=[ ,.])")  # as in "Pass cases too."


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(parser().parse_args(argv))
    command = arguments.pop("command")
    tracing = _trace_to_stderr() if arguments.pop("verbose", False) else contextlib.nullcontext()
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    with warnings.catch_warnings(record=True) as caught, tracing:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", PolyrestrictWarning)
        exit_code = _run(command, arguments)
    notes = [str(warning.message) for warning in caught if issubclass(warning.category, PolyrestrictWarning)]
    for note in dict.fromkeys(notes):
        print(f"warning: {_with_flags(note)}", file=sys.stderr)
    return exit_code


def _run(command: Callable[..., str], arguments: dict[str, Any]) -> int:
    """This prints what the command returns, or its error, and gives the exit code."""
    try:
        _show(command(**arguments))
    except PolyrestrictError as error:
        print(f"error: {_with_flags(str(error))}", file=sys.stderr)
        return next((code for kind, code in _EXIT_CODES.items() if isinstance(error, kind)), _NOT_CONFIRMED)
    except KeyboardInterrupt:
        return _INTERRUPTED
    return _SOLVED


@contextlib.contextmanager
def _trace_to_stderr() -> Iterator[None]:
    logger = logging.getLogger("pp_polyrestrict")
    level = logger.level
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("trace: %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)


def _show(text: str) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the terminal's code page lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        print(text, flush=True)
    except BrokenPipeError:  # the reader, such as `head`, has what it wanted. Python would flush again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _with_flags(text: str) -> str:
    """The text with each keyword of a study spelt as on the command line."""
    text = _KEYWORD_TO_PASS.sub(lambda found: flag_name(found[0]), text)
    return _KEYWORD_WITH_VALUE.sub(_as_flag, text)


def _as_flag(found: re.Match[str]) -> str:
    flag = flag_name(found["keyword"])
    return f"{flag} {found['word']}" if found["word"] else flag
