"""The package's errors and its warning."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import pandapower as pp
import pandas as pd

_LONGEST = 1950  # characters, which leaves room under 2,000 for a prefix such as the class's name
_LONGEST_FAULT = _LONGEST - 200  # so that one fault always fits between a list's heading and its last line
_MOST_NAMED = 10  # elements in one message, beyond which a count says as much
_MORE_FAULTS = "  ... and {} more, all in the error's `faults`."
_COUNT_DIGITS = 10  # kept free for the count in that line
_ELLIPSIS = " ... "
_NUMPY_REPR = re.compile(r"""\b(?:np|numpy)\.(?:(True|False)_|(?:str_|bytes_|[a-z]+\d+)\(('[^']*'|"[^"]*"|[^()]*)\))""")


def readable(text: str, longest: int = _LONGEST) -> str:
    """The text with values as a user writes them. If it is too long its middle goes, as the cure comes last."""
    text = _plain(text)
    if len(text) <= longest:
        return text
    tail = longest // 4
    head = longest - tail - len(_ELLIPSIS)
    return text[:head] + _ELLIPSIS + text[-tail:]


def _plain(text: str) -> str:
    return _NUMPY_REPR.sub(lambda found: found[1] or found[2], text)


def name_some(table: str, labels: Iterable[Any]) -> str:
    """The names read like "line 3, line 4", with a count in place of all but the first few."""
    names = [f"{table} {label}" for label in labels]
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


class _Readable(Exception):
    def __init__(self, *args: Any) -> None:
        super().__init__(*(readable(text) if isinstance(text, str) else text for text in args))


class PolyrestrictError(_Readable):
    """The root of every error that this package raises.

    Example:
        >>> import pp_polyrestrict as pr
        >>> try:
        ...     pr.runopp(pr.networks.two_node(delta=0.01))
        ... except pr.PolyrestrictError as error:
        ...     print(type(error).__name__)
        InfeasibleError
    """


class PolyrestrictWarning(_Readable, UserWarning):
    """Something was assumed or left unsupplied, and the result should be read with that in mind.

    Example:
        >>> import warnings, pp_polyrestrict as pr
        >>> net = pr.networks.three_node()
        >>> net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", pr.PolyrestrictWarning)
        ...     print(*pr.runopp(net).notes)
        The net has no voltage limits, so 0.9 to 1.1 pu was assumed. Set net.bus.min_vm_pu and max_vm_pu.
    """


class OptionError(PolyrestrictError, ValueError):
    """An argument other than the net cannot be used.

    Example:
        >>> import pp_polyrestrict as pr
        >>> try:
        ...     pr.hosting_capacity(pr.networks.two_node(), kind="pv")
        ... except pr.OptionError as error:
        ...     print(error)
        kind is 'pv'. Use one of 'generation', 'load'.
    """


class CrossCheckError(PolyrestrictError):
    """`pp.runpp` does not confirm the package's own power flow.

    Example:
        >>> import pp_polyrestrict as pr
        >>> try:
        ...     _ = pr.validate(pr.networks.two_node())
        ... except pr.CrossCheckError as error:
        ...     print("Please report this net:", error)
        ... else:
        ...     print("The two power flows agree.")
        The two power flows agree.
    """


class _FaultList(PolyrestrictError):
    _heading = ""

    def __init__(self, faults: Iterable[str]) -> None:
        self.faults = tuple(dict.fromkeys(map(_plain, faults)))
        super().__init__(self.faults)

    def __str__(self) -> str:
        characters_left = _LONGEST - len(self._heading) - len(_MORE_FAULTS) - _COUNT_DIGITS
        shown: dict[int, str] = {}
        for k in self._by_variety():
            line = f"  - {readable(self.faults[k], _LONGEST_FAULT)}"
            characters_left -= len(line) + 1
            if characters_left < 0:
                break
            shown[k] = line
        lines = [self._heading, *(shown[k] for k in sorted(shown))]
        if len(shown) < len(self.faults):
            lines.append(_MORE_FAULTS.format(len(self.faults) - len(shown)))
        return "\n".join(lines)

    def __repr__(self) -> str:
        return readable(super().__repr__())

    def _by_variety(self) -> list[int]:
        """The faults' indices have the first of each kind ahead, so that a thousand of one kind hide no other."""
        seen = Counter[str]()
        rank_in_kind = []
        for fault in self.faults:
            kind = re.sub(r"[\d.]+", "", fault)
            seen[kind] += 1
            rank_in_kind.append(seen[kind])
        return sorted(range(len(self.faults)), key=rank_in_kind.__getitem__)


class ProfileError(_FaultList, OptionError):
    """The profiles do not fit the net. `faults` lists each fault with its cure."""

    _heading = "The profiles cannot be used:"


class InvalidNetError(_FaultList, ValueError):
    """The net's tables are wrong or contradict each other. `faults` lists each fault with its cure.

    Example:
        >>> import pp_polyrestrict as pr
        >>> net = pr.networks.three_node()
        >>> net.bus.loc[2, "min_vm_pu"] = 1.2
        >>> try:
        ...     pr.runopp(net)
        ... except pr.InvalidNetError as error:
        ...     print(*error.faults)
        bus 2: min_vm_pu is above max_vm_pu. Correct one of them.
    """

    _heading = "The net is not valid:"


class UnsupportedNetError(_FaultList):
    """The net is valid, but holds something that is not modelled. `faults` lists each with its cure.

    Example:
        >>> import pandapower as pp, pp_polyrestrict as pr
        >>> net = pr.networks.three_node()
        >>> _ = pp.create_ssc(net, 2, r_ohm=0.0, x_ohm=1.0)
        >>> try:
        ...     pr.runopp(net)
        ... except pr.UnsupportedNetError as error:
        ...     print(*error.faults)
        ssc 0: FACTS devices are not modelled. Replace it by a controllable sgen, or take it out of service.
    """

    _heading = "The net holds something that is not modelled:"


class InfeasibleError(PolyrestrictError, pp.OPFNotConverged):
    """No set-points within the limits were found.

    Attributes:
        setpoints: The least-violating set-points that were found.
        violations: The limits that they break, worst first. Empty if they have no power flow solution.
        proved: Whether it is proved that no dispatch exists at all, by the convex relaxation or by a storage's energy.

    Example:
        >>> import pp_polyrestrict as pr
        >>> try:
        ...     pr.runopp(pr.networks.two_node(delta=0.05))
        ... except pr.InfeasibleError as error:
        ...     print(error.violations.round(3))
            et  element     column  limit  value  excess
        0  bus        1  max_vm_pu   1.05  1.067   0.017
    """

    def __init__(self, message: str, setpoints: pd.DataFrame, violations: pd.DataFrame, proved: bool = False) -> None:
        super().__init__(message)
        self.setpoints = setpoints
        self.violations = violations
        self.proved = proved

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.setpoints, self.violations, self.proved)
