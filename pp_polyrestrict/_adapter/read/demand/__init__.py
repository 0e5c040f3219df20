"""What the fixed elements draw."""

from .fixed import SIGN, fixed_power, fixed_rows, phase_powers, read_demand, sgen_q_limits
from .voltage_dependence import load_shares, node_shares, scaled_rows

__all__ = [
    "SIGN",
    "fixed_power",
    "fixed_rows",
    "load_shares",
    "node_shares",
    "phase_powers",
    "read_demand",
    "scaled_rows",
    "sgen_q_limits",
]
