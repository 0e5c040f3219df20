"""The options `cases`, `outages` and `uncertainty`, checked against a net and turned into `Situations`."""

from dataclasses import replace
from typing import Any

from .._errors import ProfileError
from .read.profiles import Profiles, read_profiles
from .read.reading import Reading
from .read.situations.emergency import read_emergency_limits
from .read.situations.outages import read_outages
from .read.situations.severing import leaves_a_branch
from .read.uncertainty import Uncertainty, checked_uncertainty
from .situations import Situations


def read_situations(
    base: Reading,
    cases: Any = None,
    outages: Any = None,
    uncertainty: Uncertainty = None,
    *,
    holds_q: bool = False,
    as_it_stands: bool = False,
) -> Situations:
    """Check the cases and the outages against a net that was read with every gen holding its voltage.

    Args:
        base: The net as its tables have it, with no uncertainty yet.
        cases, outages, uncertainty: The user's options.
        holds_q: Whether the study holds each unit's present Q.
        as_it_stands: Whether the net as it stands counts beside the cases. With no cases it always does.
    """
    source = base.source
    situations = Situations(
        base,
        profiles=None if cases is None else _read_cases(base, cases, holds_q),
        uncertainty=None if uncertainty is None else checked_uncertainty(base, uncertainty),
        holds_q=holds_q,
        as_it_stands=as_it_stands or cases is None,
    )
    if outages is None:
        return situations
    listed = read_outages(base.columns, outages)
    left_out = [outage for outage in listed if source.purpose.three_phase and not leaves_a_branch(source.grid, outage)]
    return replace(
        situations,
        outages=tuple(outage for outage in listed if outage not in left_out),
        emergency=read_emergency_limits(base.columns),
        left_out=tuple(left_out),
    )


def _read_cases(base: Reading, cases: Any, holds_q: bool) -> Profiles:
    source = base.source
    supplied = None if source.purpose.resupply else source.grid.bus_node >= 0
    profiles = read_profiles(
        base.columns, cases, options=source.options, supplied=supplied, holds_q=holds_q, priced=False
    )
    if not len(profiles.steps):
        raise ProfileError(["they have no rows. Give a row for each case, or leave cases out."])
    return profiles
