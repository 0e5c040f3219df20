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
        names = ", ".join(self.names[:_MOST_NAMES])
        if len(self.names) > _MOST_NAMES:
            names += f" and {len(self.names) - _MOST_NAMES} more"
        text = self.text.replace("{names}", names).replace("{figure}", f"{self.figure:.6g}")
        return readable(text)


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """There is one finding of each kind in the list, with the names of all and the largest figure."""
    by_text: dict[str, Finding] = {}
    for finding in findings:
        earlier = by_text.get(finding.text, finding)
        names = tuple(dict.fromkeys(earlier.names + finding.names))
        by_text[finding.text] = Finding(finding.text, names, max(earlier.figure, finding.figure))
    return list(by_text.values())


def announce(findings: Iterable[Finding]) -> tuple[str, ...]:
    """This warns once of each kind, at the line that called into the package, and returns the texts."""
    texts = tuple(map(str, merged(findings)))
    if not texts:
        return texts
    packages = [module.partition(".")[0] for module in calling_modules()]
    own_frames = next((depth for depth, package in enumerate(packages) if package != packages[0]), 0)
    for text in texts:
        warnings.warn(text, PolyrestrictWarning, stacklevel=1 + own_frames)
    return texts


def calling_modules() -> list[str]:
    """The module of each frame on the stack, from the caller's own outwards."""
    frame: FrameType | None = sys._getframe(1)
    names = []
    while frame is not None:
        names.append(frame.f_globals.get("__name__", ""))
        frame = frame.f_back
    return names
