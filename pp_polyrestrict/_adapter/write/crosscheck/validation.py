"""What a cross-check found, as the user sees it."""

from dataclasses import dataclass

import pandas as pd

from ..limits import violation_phrases

_MOST_ROWS = 6  # of broken limits in the summary, as in those of the other results


@dataclass(frozen=True, eq=False)
class Validation:
    """The package's own power flow beside that of `pp.runpp`.

    Attributes:
        voltages: By bus: `vm_pu` and `va_degree`, the same from pandapower as `runpp_vm_pu` and `runpp_va_degree`,
            and `difference_pu` between the two complex voltages. NaN at buses that no slack reaches. On three phases
            they are `vm_a_pu`, `runpp_vm_a_pu` and so on, from `pp.runpp_3ph`, with the largest difference.
        max_difference_pu: The largest of those differences.
        violations: The limits in the net's tables that pandapower's results break, the furthest first, with the
            columns of `InfeasibleError.violations`. None in a result of version 0.1, which did not look.

    Example:
        >>> import pp_polyrestrict as pr
        >>> voltages = pr.validate(pr.networks.two_node()).voltages
        >>> voltages.vm_pu.round(4).tolist(), voltages.runpp_vm_pu.round(4).tolist()
        ([1.0, 1.0666], [1.0, 1.0666])
    """

    voltages: pd.DataFrame
    max_difference_pu: float
    violations: pd.DataFrame | None = None

    def __repr__(self) -> str:
        supplied = int(self.voltages.difference_pu.notna().sum())
        buses = f"{supplied} supplied {'bus' if supplied == 1 else 'buses'}"
        headline = f"Validation: {self._solver} agrees to {self.max_difference_pu:.1e} pu at {buses}"
        return "\n  ".join([headline, *self._violation_lines()])

    def _violation_lines(self) -> list[str]:
        if self.violations is None:
            return []
        if self.violations.empty:
            return ["No limit of the net is broken."]
        lines = ["Limits that are broken, the furthest first:"]
        lines += [f"  {phrase}" for phrase in violation_phrases(self.violations.head(_MOST_ROWS))]
        if len(self.violations) > _MOST_ROWS:
            lines.append(f"  and {len(self.violations) - _MOST_ROWS} more")
        return lines

    @property
    def _solver(self) -> str:
        return "pp.runpp" if "vm_pu" in self.voltages else "pp.runpp_3ph"
