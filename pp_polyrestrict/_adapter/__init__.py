"""The adapter's one face: from pandapower's tables to a `Problem`, and from an answer back to tables.

Behind it lie `check`, `read` and `write`, in the order of travel, and `situations`, which reads and names many cases
and outages. `situation_options` builds those, and `resupply` adds the switching after an outage. Nothing above the
adapter imports from any of them.
"""

from .check.controllers import read_q_model
from .check.keywords import power_flow_options
from .check.naming import situation_name
from .check.positions import has_positions, has_taps
from .check.schema import BRANCH_TABLES, OUTAGE_TABLES, TABLES, TAP_TEXT, TEXT_COLUMNS, limit_of
from .check.values import flag, is_empty, is_whole, number, numbers, plain_name, shown
from .notes import Finding, announce, merged
from .read.columns import power_names
from .read.geometry import branch_buses, bus_links, bus_positions, distance_km, tie_buses
from .read.layout import element_index
from .read.limits.voltage import held_voltage_limits
from .read.needs import (
    NEED_COLUMNS,
    NeedTable,
    energy_of_needs,
    idle_outside_needs,
    need_steps,
    needed_mwh,
    read_needs,
    with_no_infeed,
)
from .read.positions import MOST_COMBINATIONS, Positions, no_positions, read_positions
from .read.profiles import Profiles, has_times, read_profiles, step_findings, step_length_h
from .read.purpose import Purpose
from .read.reading import Reading, Source, read_net
from .read.situations.outages import Outage
from .read.situations.steps import read_steps
from .read.storage import FinalSoc, read_storage, schedule_findings
from .read.switches import Switches, read_switches
from .read.uncertainty import Uncertainty, checked_uncertainty, with_uncertainty
from .resupply import SwitchableNet
from .situation_options import read_situations
from .situations import Group, Situations
from .write.crosscheck import AGREEMENT_PU, Checked, NewCurve, cross_check
from .write.exchange import grid_exchange
from .write.findings import (
    answer_findings,
    cut_off_findings,
    net_findings,
    phase_findings,
    series_findings,
    situation_findings,
    split_findings,
    unread_cells,
    unsearched_findings,
    unsupplied,
    untracked_energy,
)
from .write.inputs import apply_setpoints, as_integers, position_cells
from .write.limits import describe, labelled, limit_columns, limit_name, limit_table, violation_phrases
from .write.results import clear_results, write_results
from .write.setpoints import (
    entry_labels,
    free_slacks,
    node_buses,
    setpoint_columns,
    setpoint_index,
    setpoint_table,
    setpoint_vector,
    table_entries,
    unit_places,
)
from .write.voltages import bus_voltages, voltage_names

__all__ = [
    "AGREEMENT_PU",
    "BRANCH_TABLES",
    "MOST_COMBINATIONS",
    "NEED_COLUMNS",
    "OUTAGE_TABLES",
    "TABLES",
    "TAP_TEXT",
    "TEXT_COLUMNS",
    "Checked",
    "FinalSoc",
    "Finding",
    "Group",
    "NeedTable",
    "NewCurve",
    "Outage",
    "Positions",
    "Profiles",
    "Purpose",
    "Reading",
    "Situations",
    "Source",
    "SwitchableNet",
    "Switches",
    "Uncertainty",
    "announce",
    "answer_findings",
    "apply_setpoints",
    "as_integers",
    "branch_buses",
    "bus_links",
    "bus_positions",
    "bus_voltages",
    "checked_uncertainty",
    "clear_results",
    "cross_check",
    "cut_off_findings",
    "describe",
    "distance_km",
    "element_index",
    "energy_of_needs",
    "entry_labels",
    "flag",
    "free_slacks",
    "grid_exchange",
    "has_positions",
    "has_taps",
    "has_times",
    "held_voltage_limits",
    "idle_outside_needs",
    "is_empty",
    "is_whole",
    "labelled",
    "limit_columns",
    "limit_name",
    "limit_of",
    "limit_table",
    "merged",
    "need_steps",
    "needed_mwh",
    "net_findings",
    "no_positions",
    "node_buses",
    "number",
    "numbers",
    "phase_findings",
    "plain_name",
    "position_cells",
    "power_flow_options",
    "power_names",
    "read_needs",
    "read_net",
    "read_positions",
    "read_profiles",
    "read_q_model",
    "read_situations",
    "read_steps",
    "read_storage",
    "read_switches",
    "schedule_findings",
    "series_findings",
    "setpoint_columns",
    "setpoint_index",
    "setpoint_table",
    "setpoint_vector",
    "shown",
    "situation_findings",
    "situation_name",
    "split_findings",
    "step_findings",
    "step_length_h",
    "table_entries",
    "tie_buses",
    "unit_places",
    "unread_cells",
    "unsearched_findings",
    "unsupplied",
    "untracked_energy",
    "violation_phrases",
    "voltage_names",
    "with_no_infeed",
    "with_uncertainty",
    "write_results",
]
