"""The columns that are read from each table, and what an empty cell means in them."""

from dataclasses import dataclass, field
from functools import cached_property

UNIT_TABLES = ("load", "sgen", "storage", "gen")
PHASE_TABLES = ("asymmetric_load", "asymmetric_sgen")
POWER_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
VOLTAGE_LIMITS = ("min_vm_pu", "max_vm_pu")
PHASE_POWERS = (*(f"p_{phase}_mw" for phase in "abc"), *(f"q_{phase}_mvar" for phase in "abc"))
PHASE_LIMITS = tuple(f"{end}_{power}" for power in PHASE_POWERS for end in ("min", "max"))
POLY_COLUMNS = (
    ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
)
LOAD_SHARES = tuple(f"const_{kind}{part}_percent" for kind in "zi" for part in ("", "_p", "_q"))


@dataclass(frozen=True, eq=False)
class Table:
    buses: tuple[str, ...] = ()
    required: tuple[str, ...] = ()  # a finite number in each row in service
    positive: tuple[str, ...] = ()  # ... and above zero
    zero_if_empty: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()  # a number, or empty
    flags: dict[str, bool | None] = field(default_factory=dict)  # with what empty means; None if it must be set
    in_service: bool = True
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


_UNIT_OPTIONS = (*POWER_LIMITS, "sn_mva", "cos_phi_fixed")
_TAPS = tuple(
    f"{tap}_{name}"
    for tap in ("tap", "tap2")
    for name in ("pos", "neutral", "min", "max", "step_percent", "step_degree")
)
_PHASES = Table(("bus",), ("scaling", *PHASE_POWERS), optional=PHASE_LIMITS, flags={"controllable": False})
_ENERGY = ("soc_percent", "min_e_mwh", "max_e_mwh", "efficiency_percent", "self-discharge_percent_per_day")
_WINDINGS = ("hv", "mv", "lv")
_POWER = ("p_mw", "q_mvar", "scaling")

TABLES = {
    "bus": Table(positive=("vn_kv",), optional=(*VOLTAGE_LIMITS, "max_unbalance_percent")),
    "load": Table(("bus",), _POWER, zero_if_empty=LOAD_SHARES, optional=_UNIT_OPTIONS, flags={"controllable": False}),
    "sgen": Table(
        ("bus",), _POWER, optional=_UNIT_OPTIONS, flags={"controllable": False, "reactive_capability_curve": False}
    ),
    "storage": Table(("bus",), _POWER, optional=(*_UNIT_OPTIONS, *_ENERGY), flags={"controllable": False}),
    "gen": Table(
        ("bus",),
        ("p_mw", "scaling"),
        ("vm_pu",),
        ("slack_weight",),
        (*_UNIT_OPTIONS, *VOLTAGE_LIMITS),
        {"controllable": True, "slack": False, "reactive_capability_curve": False},
    ),
    "ext_grid": Table(("bus",), (), ("vm_pu",), ("va_degree", "slack_weight"), POWER_LIMITS, {"controllable": False}),
    "motor": Table(("bus",), ("pn_mech_mw", "loading_percent", "scaling"), ("cos_phi", "efficiency_percent")),
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES,
    "ward": Table(("bus",), ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")),
    "xward": Table(("bus",), ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar", "r_ohm", "x_ohm"), ("vm_pu",), ("slack_weight",)),
    "dcline": Table(
        ("from_bus", "to_bus"),
        ("p_mw",),
        ("vm_from_pu", "vm_to_pu"),
        ("loss_percent", "loss_mw"),
        ("min_p_mw", "max_p_mw", "min_q_from_mvar", "max_q_from_mvar", "min_q_to_mvar", "max_q_to_mvar"),
    ),
    "shunt": Table(
        ("bus",),
        ("p_mw", "q_mvar", "step"),
        optional=("vn_kv", "max_step"),
        flags={"step_dependency_table": False, "controllable": False},
    ),
    "line": Table(
        ("from_bus", "to_bus"),
        ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
        ("length_km", "parallel", "df"),
        ("g_us_per_km",),
        ("max_i_ka", "max_loading_percent", "alpha", "temperature_degree_celsius"),
    ),
    "trafo": Table(
        ("hv_bus", "lv_bus"),
        ("vk_percent", "vkr_percent", "pfe_kw", "i0_percent"),
        ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"),
        ("shift_degree",),
        ("max_loading_percent", *_TAPS),
        {"tap_dependency_table": False, "controllable": False},
        usual={"leakage_resistance_ratio_hv": 0.5, "leakage_reactance_ratio_hv": 0.5},
        old_flags=("tap_dependent_impedance",),
    ),
    "trafo3w": Table(
        tuple(f"{side}_bus" for side in _WINDINGS),
        (*(f"{name}_{side}_percent" for name in ("vk", "vkr") for side in _WINDINGS), "pfe_kw", "i0_percent"),
        (*(f"sn_{side}_mva" for side in _WINDINGS), *(f"vn_{side}_kv" for side in _WINDINGS)),
        ("shift_mv_degree", "shift_lv_degree"),
        ("max_loading_percent", *_TAPS),
        {"tap_dependency_table": False, "tap_at_star_point": False, "controllable": False},
        old_flags=("tap_dependent_impedance",),
    ),
    "impedance": Table(
        ("from_bus", "to_bus"),
        ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"),
        ("sn_mva",),
        ("gf_pu", "bf_pu", "gt_pu", "bt_pu"),
        ("max_loading_percent",),
    ),
    "switch": Table(("bus",), ("element",), (), ("z_ohm",), ("in_ka",), {"closed": None}, in_service=False),
    "poly_cost": Table(required=("element",), zero_if_empty=(*POLY_COLUMNS[0], *POLY_COLUMNS[1]), in_service=False),
    "pwl_cost": Table(required=("element",), in_service=False),
}
TEXT_COLUMNS = {"switch": ("et",), "poly_cost": ("et",), "pwl_cost": ("et", "power_type", "points")}
TAP_TEXT = ("tap_side", "tap_changer_type", "tap2_side", "tap2_changer_type")
TAP_SIDES = {"trafo": ("hv", "lv"), "trafo3w": _WINDINGS}
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
