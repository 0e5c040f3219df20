"""The option `energy_needs`: energy that a controllable load has to draw between two times."""

from .loads import energy_of_needs, idle_outside_needs, with_no_infeed
from .table import NEED_COLUMNS, NeedTable, need_steps, needed_mwh, read_needs

__all__ = [
    "NEED_COLUMNS",
    "NeedTable",
    "energy_of_needs",
    "idle_outside_needs",
    "need_steps",
    "needed_mwh",
    "read_needs",
    "with_no_infeed",
]
