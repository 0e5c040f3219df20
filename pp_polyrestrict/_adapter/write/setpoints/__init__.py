"""Set-point tables, from the model's vectors and back.

`cells` says which quantity each cell shows. `tables` fills the cells, `vectors` reads them back, and `labels` names
the entries of u.
"""

from .cells import free_slacks, setpoint_index
from .labels import entry_labels, node_buses, unit_places
from .tables import setpoint_columns, setpoint_table
from .vectors import setpoint_vector, table_entries

__all__ = [
    "entry_labels",
    "free_slacks",
    "node_buses",
    "setpoint_columns",
    "setpoint_index",
    "setpoint_table",
    "setpoint_vector",
    "table_entries",
    "unit_places",
]
