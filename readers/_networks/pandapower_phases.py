"""The zero sequence of pandapower's lines and transformers, where the file states it."""

import math
from typing import Any

from peerwatt.feeder._wiring import parse_windings
from peerwatt.readers._networks.draft import Draft


def _stated(unit: Any, name: str, default: float = 0.0) -> float:
    value = getattr(unit, name, None)
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else default


def _keys(ohm: complex) -> dict[str, Any]:
    return {"r0_ohm": ohm.real, "x0_ohm": ohm.imag} if ohm else {}


def _low_tap(unit: Any) -> float:
    """A tap on the low-voltage side changes the voltage to which the impedances are referred."""
    if getattr(unit, "tap_side", None) != "lv" or getattr(unit, "tap_changer_type", None) != "Ratio":
        return 1.0
    return (
        1
        + (_stated(unit, "tap_pos") - _stated(unit, "tap_neutral")) * _stated(unit, "tap_step_percent") / 100
    )


def line_zero_sequence(line: Any) -> dict[str, Any]:
    per_km = complex(_stated(line, "r0_ohm_per_km"), _stated(line, "x0_ohm_per_km"))
    return _keys(per_km * line.length_km / line.parallel)


def transformer_windings(unit: Any, draft: Draft) -> dict[str, Any]:
    """pandapower's zero sequence is a T: the leakage in two parts, with the magnetising branch between."""
    group = getattr(unit, "vector_group", None)
    if not isinstance(group, str) or not group.strip():
        return {}
    # The file's shift is what pandapower solves with, whatever number the group has.
    group = group.strip().rstrip("0123456789")
    wound, size, real = (
        parse_windings(group, unit.shift_degree),
        *(_stated(unit, f"vk{r}0_percent") for r in ("", "r")),
    )
    if wound is None or not size > real >= 0:
        return {"vector_group": group}
    base = (unit.vn_lv_kv * _low_tap(unit)) ** 2 / unit.sn_mva / unit.parallel / 100
    leakage, slope = complex(real, math.sqrt(size**2 - real**2)) * base, _stated(unit, "mag0_rx")
    high = leakage * _stated(unit, "si0_hv_partial", 0.5)
    low = leakage - high
    core = (
        size * base * (_stated(unit, "mag0_percent") or 1e4) / 100 * complex(slope, 1) / math.hypot(slope, 1)
    )
    products = high * low + core * leakage
    if wound.passes_zero:
        ohm = products / core
        if unit.in_service:
            draft.zero_siemens[str(unit.hv_bus)] += low / products * (unit.vn_lv_kv / unit.vn_hv_kv) ** 2
            draft.zero_siemens[str(unit.lv_bus)] += high / products
    else:
        near, far = (low, high) if wound.earths_to else (high, low)
        ohm = near + (core if group.upper().count("Y") == 2 else far * core / (far + core))
    earthing = 3 * complex(_stated(unit, "rn_ohm"), _stated(unit, "xn_ohm"))
    referred = (unit.vn_lv_kv / unit.vn_hv_kv) ** 2 if wound.earths_from else 1
    return {"vector_group": group, **_keys(ohm + earthing * referred)}
