"""The columns that are read from each table, what an empty cell means in them, and which of them are limits."""

from dataclasses import dataclass, field, replace
from functools import cached_property

UNIT_TABLES = ("load", "sgen", "storage", "gen")
PHASE_TABLES = ("asymmetric_load", "asymmetric_sgen")
BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
CURVE_TABLES = ("sgen", "gen")
WINDINGS = ("hv", "mv", "lv")

POWER_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
VOLTAGE_LIMITS = ("min_vm_pu", "max_vm_pu")
PHASE_POWERS = ("p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar")
PHASE_LIMITS = tuple(f"{end}_{power}" for power in PHASE_POWERS for end in ("min", "max"))
POLY_COLUMNS = (
    ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
)
LOAD_SHARES = tuple(f"const_{kind}{part}_percent" for kind in "zi" for part in ("", "_p", "_q"))
SELF_DISCHARGE = "self-discharge_percent_per_day"  # SimBench's name
CURVE_FLAG = "reactive_capability_curve"

TEXT_COLUMNS = {"switch": ("et",), "poly_cost": ("et",), "pwl_cost": ("et", "power_type", "points")}
TAP_TEXT = ("tap_side", "tap_changer_type", "tap2_side", "tap2_changer_type")
TAP_SIDES = {"trafo": ("hv", "lv"), "trafo3w": WINDINGS}
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


@dataclass(frozen=True)
class Limit:
    """A column that limits an answer. Its line in `LIMITS` has it read, tidied, given profiles and cross-checked."""

    column: str
    tables: tuple[str, ...]
    result: str  # the column of res_<table> that it bounds. Empty if it bounds no single one
    unit: str
    cure: str  # what to do when no dispatch keeps it
    varies: bool = True  # whether a profile may replace it

    @property
    def is_lower(self) -> bool:
        return self.column.startswith("min_")


_RAISE_VOLTAGE = "Shed load or add generation near it, raise the supply voltage, or lower the limit."
_LOWER_VOLTAGE = "Curtail generation or absorb reactive power near it, lower the supply voltage, or raise the limit."
_REBALANCE = "Move customers to other phases, make more of them controllable, or raise the limit."
_RELIEVE = "Make more of the power behind it controllable, reinforce it, or raise the limit."
_WIDEN = "Make more units controllable, or widen the limit."
_SHARE_Q = "Let other units give reactive power, change the voltage set-points, or widen the curve."
_POWERED = (*UNIT_TABLES, "ext_grid")

LIMITS = (
    Limit("min_vm_pu", ("bus", "gen"), "vm_pu", "pu", _RAISE_VOLTAGE),
    Limit("max_vm_pu", ("bus", "gen"), "vm_pu", "pu", _LOWER_VOLTAGE),
    Limit("max_unbalance_percent", ("bus",), "unbalance_percent", "%", _REBALANCE, varies=False),
    Limit("max_loading_percent", BRANCH_TABLES, "loading_percent", "%", _RELIEVE),
    Limit("min_p_mw", (*_POWERED, "dcline"), "p_mw", "MW", _WIDEN),
    Limit("max_p_mw", (*_POWERED, "dcline"), "p_mw", "MW", _WIDEN),
    Limit("min_q_mvar", _POWERED, "q_mvar", "Mvar", _WIDEN),
    Limit("max_q_mvar", _POWERED, "q_mvar", "Mvar", _WIDEN),
    # These are on what each end feeds in, and res_dcline has what it draws.
    Limit("min_q_from_mvar", ("dcline",), "", "Mvar", _WIDEN),
    Limit("max_q_from_mvar", ("dcline",), "", "Mvar", _WIDEN),
    Limit("min_q_to_mvar", ("dcline",), "", "Mvar", _WIDEN),
    Limit("max_q_to_mvar", ("dcline",), "", "Mvar", _WIDEN),
    *(Limit(name, PHASE_TABLES, name[4:], "MW" if name.endswith("_mw") else "Mvar", _WIDEN) for name in PHASE_LIMITS),
    Limit("sn_mva", UNIT_TABLES, "", "MVA", _WIDEN, varies=False),
    Limit(CURVE_FLAG, CURVE_TABLES, "", "Mvar", _SHARE_Q, varies=False),
)
# After an outage these take the place of the usual columns. pandapower.contingency spells the loading in both ways.
N_MINUS_1 = {
    "min_vm_nminus1_pu": "min_vm_pu",
    "max_vm_nminus1_pu": "max_vm_pu",
    "max_loading_percent_nminus1": "max_loading_percent",
    "max_loading_nminus1_percent": "max_loading_percent",
}
OUTAGE_TABLES = ("line", "trafo", "trafo3w")
_LIMIT_OF = {limit.column: limit for limit in LIMITS}


def limit_of(column: str) -> Limit:
    """The limit of a column. That of an N-1 column is the usual one."""
    return _LIMIT_OF[N_MINUS_1.get(column, column)]


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of one of pandapower's tables, by what their cells must hold."""

    buses: tuple[str, ...] = ()
    required: tuple[str, ...] = ()  # a finite number in each row in service
    positive: tuple[str, ...] = ()  # the same, and above zero
    zero_if_empty: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()  # a number, or empty
    flags: dict[str, bool | None] = field(default_factory=dict)  # with what empty means; None if it must be set
    in_service: bool = True  # whether the table has that column
    usual: dict[str, float] = field(default_factory=dict)  # numbers with a default other than zero
    old_flags: tuple[str, ...] = ()  # False if empty, and never added, as pandapower looks for the column itself

    @cached_property
    def numbers(self) -> tuple[str, ...]:
        return (*self.buses, *self.required, *self.positive, *self.zero_if_empty, *self.optional, *self.usual)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return (*self.numbers, *self.flags, *self.old_flags, "in_service")

    @cached_property
    def limits(self) -> tuple[str, ...]:
        return tuple(column for column in self.optional if column.startswith(("min_", "max_")))


def _for_windings(*names: str) -> tuple[str, ...]:
    return tuple(name.format(winding) for name in names for winding in WINDINGS)


_POWER = ("p_mw", "q_mvar", "scaling")
_WARD = ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")
_ENERGY = ("soc_percent", "min_e_mwh", "max_e_mwh", "efficiency_percent", SELF_DISCHARGE)
_TAP_PARTS = ("pos", "neutral", "min", "max", "step_percent", "step_degree")
_TAPS = tuple(f"{tap}_{part}" for tap in ("tap", "tap2") for part in _TAP_PARTS)
_ASYMMETRIC = Table(buses=("bus",), required=("scaling", *PHASE_POWERS), flags={"controllable": False})

_WITHOUT_LIMITS = {
    "bus": Table(positive=("vn_kv",)),
    "load": Table(
        buses=("bus",),
        required=_POWER,
        zero_if_empty=LOAD_SHARES,
        optional=("cos_phi_fixed",),
        flags={"controllable": False},
    ),
    "sgen": Table(
        buses=("bus",),
        required=_POWER,
        optional=("cos_phi_fixed",),
        flags={"controllable": False, CURVE_FLAG: False},
    ),
    "storage": Table(
        buses=("bus",),
        required=_POWER,
        optional=("cos_phi_fixed", *_ENERGY),
        flags={"controllable": False},
    ),
    "gen": Table(
        buses=("bus",),
        required=("p_mw", "scaling"),
        positive=("vm_pu",),
        zero_if_empty=("slack_weight",),
        optional=("cos_phi_fixed",),
        flags={"controllable": True, "slack": False, CURVE_FLAG: False},
    ),
    "ext_grid": Table(
        buses=("bus",),
        positive=("vm_pu",),
        zero_if_empty=("va_degree", "slack_weight"),
        flags={"controllable": False},
    ),
    "motor": Table(
        buses=("bus",),
        required=("pn_mech_mw", "loading_percent", "scaling"),
        positive=("cos_phi", "efficiency_percent"),
    ),
    "asymmetric_load": _ASYMMETRIC,
    "asymmetric_sgen": _ASYMMETRIC,
    "ward": Table(buses=("bus",), required=_WARD),
    "xward": Table(
        buses=("bus",),
        required=(*_WARD, "r_ohm", "x_ohm"),
        positive=("vm_pu",),
        zero_if_empty=("slack_weight",),
    ),
    "dcline": Table(
        buses=("from_bus", "to_bus"),
        required=("p_mw",),
        positive=("vm_from_pu", "vm_to_pu"),
        zero_if_empty=("loss_percent", "loss_mw"),
    ),
    "shunt": Table(
        buses=("bus",),
        required=("p_mw", "q_mvar", "step"),
        optional=("vn_kv", "max_step"),
        flags={"step_dependency_table": False, "controllable": False},
    ),
    "line": Table(
        buses=("from_bus", "to_bus"),
        required=("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
        positive=("length_km", "parallel", "df"),
        zero_if_empty=("g_us_per_km",),
        optional=("max_i_ka", "alpha", "temperature_degree_celsius"),
    ),
    "trafo": Table(
        buses=("hv_bus", "lv_bus"),
        required=("vk_percent", "vkr_percent", "pfe_kw", "i0_percent"),
        positive=("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"),
        zero_if_empty=("shift_degree",),
        optional=_TAPS,
        flags={"tap_dependency_table": False, "controllable": False},
        usual={"leakage_resistance_ratio_hv": 0.5, "leakage_reactance_ratio_hv": 0.5},
        old_flags=("tap_dependent_impedance",),
    ),
    "trafo3w": Table(
        buses=_for_windings("{}_bus"),
        required=(*_for_windings("vk_{}_percent", "vkr_{}_percent"), "pfe_kw", "i0_percent"),
        positive=_for_windings("sn_{}_mva", "vn_{}_kv"),
        zero_if_empty=("shift_mv_degree", "shift_lv_degree"),
        optional=_TAPS,
        flags={"tap_dependency_table": False, "tap_at_star_point": False, "controllable": False},
        old_flags=("tap_dependent_impedance",),
    ),
    "impedance": Table(
        buses=("from_bus", "to_bus"),
        required=("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"),
        positive=("sn_mva",),
        zero_if_empty=("gf_pu", "bf_pu", "gt_pu", "bt_pu"),
    ),
    "switch": Table(
        buses=("bus",),
        required=("element",),
        zero_if_empty=("z_ohm",),
        optional=("in_ka",),
        flags={"closed": None, "controllable": False},
        in_service=False,
    ),
    "poly_cost": Table(required=("element",), zero_if_empty=(*POLY_COLUMNS[0], *POLY_COLUMNS[1]), in_service=False),
    "pwl_cost": Table(required=("element",), in_service=False),
}


def _with_limits(name: str, table: Table) -> Table:
    limits = [limit.column for limit in LIMITS if name in limit.tables and limit.column not in table.columns]
    return replace(table, optional=(*limits, *table.optional))


TABLES = {name: _with_limits(name, table) for name, table in _WITHOUT_LIMITS.items()}
