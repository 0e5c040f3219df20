"""What a study asks for when it has a net read."""

from dataclasses import dataclass

from .sources import Holding


@dataclass(frozen=True)
class Purpose:
    """What a study needs of a net."""

    costs: bool = True
    limits: bool = True
    enforce_sn_mva: bool = False
    holding: Holding = "where_useful"
    fixed_voltages: bool = False  # keep each controllable slack and gen at its present voltage
    three_phase: bool = False
    dispatch: bool = True  # whether any set-point is chosen
    controllers: bool = True  # whether `run_control` counts
    switches: bool = False  # whether the controllable switches are operated
    resupply: bool = False  # whether they are operated after an outage, which may supply buses that are dark now
    over_time: bool = False  # whether profiles or energy may hold back what the tables leave unbounded
