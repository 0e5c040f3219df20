"""The columns that are read from each table, and what an empty cell means in them."""

from dataclasses import dataclass, field

UNIT_TABLES = ("load", "sgen", "storage", "gen")
POWER_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
VOLTAGE_LIMITS = ("min_vm_pu", "max_vm_pu")
POLY_COLUMNS = (
    ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
)
LOAD_SHARES = tuple(f"const_{kind}{part}_percent" for kind in "zi" for part in ("", "_p", "_q"))


@dataclass(frozen=True)
class Table:
    buses: tuple[str, ...] = ()
    required: tuple[str, ...] = ()  # a finite number in each row in service
    positive: tuple[str, ...] = ()  # ... and above zero
    zero_if_empty: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()  # a number, or empty
    flags: dict[str, bool | None] = field(default_factory=dict)  # with what empty means; None if it must be set
    in_service: bool = True

    @property
    def numbers(self) -> tuple[str, ...]:
        return (*self.buses, *self.required, *self.positive, *self.zero_if_empty, *self.optional)

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.numbers, *self.flags, "in_service")


_UNIT_OPTIONS = (*POWER_LIMITS, "sn_mva", "cos_phi_fixed")
_TAPS = tuple(
    f"{tap}_{name}"
    for tap in ("tap", "tap2")
    for name in ("pos", "neutral", "min", "max", "step_percent", "step_degree")
)
_PHASES = Table(("bus",), ("scaling", *(f"p_{k}_mw" for k in "abc"), *(f"q_{k}_mvar" for k in "abc")))
_WINDINGS = ("hv", "mv", "lv")
_POWER = ("p_mw", "q_mvar", "scaling")

TABLES = {
    "bus": Table(positive=("vn_kv",), optional=VOLTAGE_LIMITS),
    "load": Table(("bus",), _POWER, zero_if_empty=LOAD_SHARES, optional=_UNIT_OPTIONS, flags={"controllable": False}),
    "sgen": Table(
        ("bus",), _POWER, optional=_UNIT_OPTIONS, flags={"controllable": False, "reactive_capability_curve": False}
    ),
    "storage": Table(("bus",), _POWER, optional=_UNIT_OPTIONS, flags={"controllable": False}),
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
    "shunt": Table(("bus",), ("p_mw", "q_mvar", "step"), optional=("vn_kv",), flags={"step_dependency_table": False}),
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
        {"tap_dependency_table": False},
    ),
    "trafo3w": Table(
        tuple(f"{side}_bus" for side in _WINDINGS),
        (*(f"{name}_{side}_percent" for name in ("vk", "vkr") for side in _WINDINGS), "pfe_kw", "i0_percent"),
        (*(f"sn_{side}_mva" for side in _WINDINGS), *(f"vn_{side}_kv" for side in _WINDINGS)),
        ("shift_mv_degree", "shift_lv_degree"),
        ("max_loading_percent", *_TAPS),
        {"tap_dependency_table": False, "tap_at_star_point": False},
    ),
    "impedance": Table(
        ("from_bus", "to_bus"),
        ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"),
        ("sn_mva",),
        ("gf_pu", "bf_pu", "gt_pu", "bt_pu"),
    ),
    "switch": Table(("bus",), ("element",), (), ("z_ohm",), ("in_ka",), {"closed": None}, in_service=False),
    "poly_cost": Table(required=("element",), zero_if_empty=(*POLY_COLUMNS[0], *POLY_COLUMNS[1]), in_service=False),
    "pwl_cost": Table(required=("element",), in_service=False),
}
TEXT_COLUMNS = {"switch": ("et",), "poly_cost": ("et",), "pwl_cost": ("et", "power_type", "points")}
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
