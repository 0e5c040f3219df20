"""Find the profiles that can have no effect on any answer."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._errors import name_some, readable
from ...._model.arrays import Indices, Mask
from ...check.schema import PHASE_LIMITS, PHASE_POWERS, POWER_LIMITS, TABLES
from ...private import clips_sgens
from ..columns import Columns, Key

_POWERS = ("p_mw", "q_mvar", *PHASE_POWERS)

# For each kind: why the profile has no effect, and the cure.
_OFF = "the element is out of service, or no slack reaches it. Connect it, or drop the profile."
_CHOSEN = (
    "a controllable element's power or voltage is chosen, so such a profile does not bind it. "
    'Give its limits a profile in its place, such as ("sgen", "max_p_mw") to curtail a plant.'
)
_FIXED = "a fixed element keeps its power whatever its limits. Set controllable to True, or vary the power itself."
_SLACK = "a slack's power is whatever balances the net. Give its limits a profile in its place."
_UNRATED = "a line's current is limited only if it has both max_loading_percent and max_i_ka. Set the other one."
_UNPRICED = "envelopes take no account of prices. Drop the profile."
_CASE_PRICE = "a case has no cost, and only has to keep the limits. Drop the profile."
_UNDISPATCHED = "this study keeps each unit at its present power, whatever its limits. Vary the power itself."
_NO_ENERGY = "only the energy of a controllable storage is tracked. Set controllable to True, or drop the profile."
_CONTROLLED = "a DERController sets the element's Q. Drop the profile, or take the controller out of service."
_ZERO = "a power is multiplied by its scaling, and the other of the two is 0. Set that one."


@dataclass(frozen=True, eq=False)
class IdleProfiles:
    columns: Columns
    varied: Mapping[Key, Indices]  # the rows that have a profile
    options: Mapping[str, Any]
    supplied: Mask  # for each row of net.bus
    holds_q: bool
    priced: bool = True

    def texts(self) -> tuple[str, ...]:
        """There is one for each kind. An element is named under the first kind that applies to it."""
        found: dict[str, list[str]] = {}
        for (table, column), rows in self.varied.items():
            for kind, is_idle in self._kinds(table, column):
                idle = rows[is_idle[rows]]
                rows = rows[~is_idle[rows]]
                if len(idle):
                    names = name_some(table, self.columns.index(table)[idle])
                    found.setdefault(kind, []).append(f'("{table}", "{column}") on {names}')
        return tuple(readable(f"No effect of the profile {'; '.join(parts)}: {kind}") for kind, parts in found.items())

    def _kinds(self, table: str, column: str) -> Iterator[tuple[str, Mask]]:
        """Each reason that can apply to this column, with the rows that it applies to."""
        if table == "poly_cost" and (self.holds_q or not self.priced):
            yield _UNPRICED if self.holds_q else _CASE_PRICE, np.ones(len(self.columns.index(table)), bool)
            return
        yield _OFF, ~self._is_live(table)
        if column in ("max_loading_percent", "max_i_ka") and table == "line":
            other = "max_i_ka" if column == "max_loading_percent" else "max_loading_percent"
            yield _UNRATED, ~self._has_limit(table, other)
        elif column.endswith("_e_mwh"):
            yield _NO_ENERGY, ~self.columns(table, "controllable")
        elif column == "vm_pu":
            yield _CHOSEN, self.columns(table, "controllable") & self.columns.dispatch
        elif column in (*POWER_LIMITS, *PHASE_LIMITS):
            yield _FIXED if self.columns.dispatch else _UNDISPATCHED, ~self._keeps_limit(table, column)
        elif column in (*_POWERS, "scaling"):
            yield _SLACK, self.columns(table, "slack", False) & (table == "gen")
            yield from self._scaling_kinds(table) if column == "scaling" else self._power_kinds(table, column)

    def _power_kinds(self, table: str, power: str) -> Iterator[tuple[str, Mask]]:
        yield _CONTROLLED, self.columns.is_follower(table) & (power == "q_mvar")
        yield _CHOSEN, self._is_chosen(table, power)
        yield _ZERO, self._is_zero(table, "scaling")

    def _scaling_kinds(self, table: str) -> Iterator[tuple[str, Mask]]:
        powers = [power for power in _POWERS if power in TABLES[table].required]
        chosen = np.array([self._is_chosen(table, power) for power in powers])
        zero = np.array([self._is_zero(table, power) for power in powers])
        yield _CHOSEN, np.logical_and.reduce(chosen)
        yield _ZERO, np.logical_and.reduce(zero | chosen) & ~self.columns.is_follower(table)

    def _is_live(self, table: str) -> Mask:
        if table == "bus":
            return self.supplied
        if table == "poly_cost":
            return self._has_live_element()
        buses = self.columns.index("bus")
        reached = [self.supplied[buses.get_indexer(self.columns(table, end))] for end in TABLES[table].buses]
        return self.columns(table, "in_service", True) & np.any(reached, axis=0)

    def _has_live_element(self) -> Mask:
        ets = self.columns("poly_cost", "et")
        elements = self.columns("poly_cost", "element")
        live = np.zeros(len(ets), bool)
        for et in set(ets.tolist()):
            live_labels = self.columns.index(et)[self._is_live(et)]
            live |= (ets == et) & np.isin(elements, live_labels)
        return live

    def _varies(self, table: str, column: str) -> Mask:
        varies = np.zeros(len(self.columns.index(table)), bool)
        varies[self.varied.get((table, column), [])] = True
        return varies

    def _has_limit(self, table: str, column: str) -> Mask:
        return np.isfinite(self.columns(table, column)) | self._varies(table, column)

    def _is_zero(self, table: str, column: str) -> Mask:
        return (self.columns(table, column) == 0) & ~self._varies(table, column)

    def _is_chosen(self, table: str, power: str) -> Mask:
        """The rows in which this power is no input."""
        chosen = self.columns(table, "controllable") & self.columns.dispatch
        if self.holds_q and power.startswith("q_"):
            return chosen & np.isfinite(self.columns(table, "cos_phi_fixed"))
        if power in PHASE_POWERS:  # a phase without limits keeps its power
            return chosen & (self._has_limit(table, f"min_{power}") | self._has_limit(table, f"max_{power}"))
        return chosen

    def _keeps_limit(self, table: str, column: str) -> Mask:
        """The rows in which this limit on a power counts."""
        part = column.split("_")[1]
        clipped = table == "sgen" and clips_sgens(self.options, f"enforce_{part}_lims")
        follows = table == "ext_grid" or (table == "gen" and part == "q")  # the power follows from the rest of the net
        slack = self.columns(table, "slack") if table == "gen" else False
        return (self.columns(table, "controllable") & self.columns.dispatch) | slack | clipped | follows
