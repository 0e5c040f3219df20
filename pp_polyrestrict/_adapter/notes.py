"""What an answer rests on, said once for each kind."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from types import FrameType

from .._errors import PolyrestrictWarning, readable

_MOST_NAMES = 10


@dataclass(frozen=True)
class Finding:
    """`text` is the same for all findings of a kind. It may have a place for the {names}, and the largest {figure}."""

    text: str
    names: tuple[str, ...] = ()
    figure: float = 0.0

    def __str__(self) -> str:
        more = f" and {len(self.names) - _MOST_NAMES} more" if len(self.names) > _MOST_NAMES else ""
        names = ", ".join(self.names[:_MOST_NAMES]) + more
        return readable(self.text.replace("{names}", names).replace("{figure}", f"{self.figure:.6g}"))


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """One finding for each kind."""
    kinds: dict[str, Finding] = {}
    for new in findings:
        old = kinds.get(new.text, new)
        kinds[new.text] = Finding(new.text, tuple(dict.fromkeys(old.names + new.names)), max(old.figure, new.figure))
    return list(kinds.values())


def announce(findings: Iterable[Finding]) -> tuple[str, ...]:
    """Warn once of each kind, at the line that called into the package. Returns the texts."""
    texts = tuple(map(str, merged(findings)))
    packages = [name.partition(".")[0] for name in calling_modules()] if texts else []
    level = 1 + next((k for k, package in enumerate(packages) if package != packages[0]), 0)
    for text in texts:
        warnings.warn(text, PolyrestrictWarning, stacklevel=level)
    return texts


def calling_modules() -> list[str]:
    """The module of each frame on the stack, from the caller's own outwards."""
    frame: FrameType | None = sys._getframe(1)
    names = []
    while frame is not None:
        names.append(frame.f_globals.get("__name__", ""))
        frame = frame.f_back
    return names
