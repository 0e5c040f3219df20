"""The check of a net as it stands: our power flow against pandapower's, and the results against the limits."""

from dataclasses import dataclass, replace
from typing import Any

import pandapower as pp
import pandas as pd

from .._adapter import Checked, Purpose, phase_findings, unread_cells, violation_phrases
from .pipeline import Result, Study, summary
from .pipeline.failures import infeasible


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Result):
    """The package's own power flow beside that of `pp.runpp`.

    Attributes:
        voltages: By bus: `vm_pu` and `va_degree`, the same from pandapower as `runpp_vm_pu` and `runpp_va_degree`,
            and `difference_pu` between the two complex voltages. NaN at buses that no slack reaches. On three phases
            they are `vm_a_pu`, `runpp_vm_a_pu` and so on, from `pp.runpp_3ph`, with the largest difference.
        max_difference_pu: The largest of those differences.
        violations: The limits in the net's tables that pandapower's results break, the furthest first, with the
            columns of `InfeasibleError.violations`. It is None in a stored result that did not look for them.
        binding: Likewise, the limits of the net that those results just reach, with no `excess`.
        notes: The text of each warning.

    Example:
        >>> import pp_polyrestrict as pr
        >>> voltages = pr.validate(pr.networks.two_node()).voltages
        >>> voltages.vm_pu.round(4).tolist(), voltages.runpp_vm_pu.round(4).tolist()
        ([1.0, 1.0666], [1.0, 1.0666])
    """

    voltages: pd.DataFrame
    max_difference_pu: float
    violations: pd.DataFrame | None = None
    binding: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        supplied = summary.counted(int(self.voltages.difference_pu.notna().sum()), "supplied bus", "supplied buses")
        return summary.summary(
            f"Validation: {self._solver} agrees to {self.max_difference_pu:.1e} pu at {supplied}",
            broken_limits(self),
            notes=self.notes,
        )

    @property
    def _solver(self) -> str:
        return "pp.runpp" if "vm_pu" in self.voltages else "pp.runpp_3ph"


def broken_limits(validation: Validation) -> str:
    """The lines that list the worst violations, or say that there are none."""
    if validation.violations is None:
        return ""
    listed = summary.listed("Limits that are broken, the furthest first:", violation_phrases(validation.violations))
    return listed or "No limit in the net's tables is broken."


def validation_of(checked: Checked, **record: Any) -> Validation:
    """A cross-check as the user sees it. `record` is that of its study."""
    return Validation(checked.voltages(), checked.max_difference_pu, checked.violations(), checked.binding(), **record)


def validate(net: pp.pandapowerNet, *, three_phase: bool = False, **pandapower_keywords: Any) -> Validation:
    """Hold the package's own power flow against `pp.runpp` at the present set-points, and list the broken limits.

    A broken limit is no error here. Nothing is proved, and no limit is assumed that the tables lack.

    Args:
        net: It is not changed.
        three_phase: Take the power flow of the phases, and hold it against `pp.runpp_3ph`.
        pandapower_keywords: The power flow keywords, as for `runopp`.

    Raises:
        CrossCheckError: The two differ by more than 1e-6 pu.
        InfeasibleError: There is no power flow solution to compare.

    Example:
        >>> import pp_polyrestrict as pr
        >>> net = pr.networks.two_node()
        >>> net.bus["max_vm_pu"] = 1.05
        >>> result = pr.validate(net)
        >>> result.max_difference_pu < 1e-6
        True
        >>> result.violations.round(4)
            et  element     column  limit   value  excess
        0  bus        1  max_vm_pu   1.05  1.0666  0.0166
    """
    study = Study("validate", pandapower_keywords, three_phase=three_phase)
    purpose = Purpose(costs=False, limits=False, holding="always", fixed_voltages=True)
    reading = study.read(net, purpose, chosen=None)
    # `pp.runpp` can leave a gen at a limit that it need not be at. So without controllers, its Q is taken from there.
    if reading.source.options.get("enforce_q_lims") and not reading.source.control:
        reading = study.read(net, replace(purpose, holding="never"), chosen=None)
    point = reading.formulation.power_flow(reading.present)
    if point is None:
        raise infeasible(reading, None, "At the net's present set-points", u=reading.present)
    study.note(unread_cells(reading))
    if three_phase:
        study.note(phase_findings(reading))
    checked = study.cross_check(reading, point, taps="present")
    return validation_of(checked, **study.record())
