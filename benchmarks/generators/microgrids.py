"""Seeded cases of 2 to 4 microgrids whose units are large enough to move the price.

The grid pays little for exports, so a unit is worth running only while somebody nearby needs its power.
"""

import math
from typing import Any

import numpy as np

from peerwatt.protocol._program import Floats
from peerwatt.scenario._load import parse_scenario
from peerwatt.scenario._microgrids.schema import MicrogridScenario

_Table = dict[str, Any]
_KV = 11.0


def ordinary_microgrids(seed: int) -> MicrogridScenario:
    rng = np.random.default_rng([18, seed])
    intervals = int(rng.choice([4, 6, 8, 12]))
    hour = (np.arange(intervals) + 0.5) * 24 / intervals
    demand = 0.6 + 0.4 * np.exp(-(((hour - 18) / 4) ** 2)) + rng.uniform(-0.1, 0.1, intervals)
    sun = np.sin((hour - 6) * np.pi / 13).clip(0)
    microgrids = [_microgrid(rng, f"g{number}", demand, sun) for number in range(rng.integers(2, 5))]
    buses = [{"id": "1", "kv": _KV}, *({"id": id, "kv": _KV, "p_kw": rng.uniform(200, 450)} for id in "23")]
    lines = [
        {"from_bus": a, "to_bus": b, "r_ohm": rng.uniform(0.6, 1.4), "x_ohm": 0.7} for a, b in ("12", "23")
    ]
    feeder = {"network": {"slack": "1", "buses": buses, "lines": lines}, "background_load": demand.tolist()}
    scenario = parse_scenario(
        {
            "format_version": 1,
            "scheme": "microgrids",
            "name": f"microgrids-{seed}",
            "horizon": {"intervals": intervals},
            "grid": {
                "buy_price": rng.uniform(0.12, 0.45, intervals).round(2).tolist(),
                "sell_price": round(rng.uniform(0.02, 0.08), 2),
            },
            "operator": {"feeder": feeder},
            "microgrid": microgrids,
            "tie": _ties(rng, [one["id"] for one in microgrids]),
        }
    )
    assert isinstance(scenario, MicrogridScenario)
    return scenario


def _microgrid(rng: np.random.Generator, id: str, demand: Floats, sun: Floats) -> _Table:
    kw = rng.uniform(50, 220)
    party: _Table = {
        "id": id,
        "feeder": {"network": {"slack": "1", "buses": [{"id": "1", "kv": _KV}], "lines": []}},
        "load": [{"bus": "1", "kw": (kw * demand).tolist(), "kvar": kw * rng.uniform(0, 0.25)}],
        "generator": [_unit(rng) for _ in range(rng.choice([0, 1, 1, 1, 1, 2]))],
    }
    if rng.random() < 0.3:
        party["pv"] = [{"bus": "1", "kw": (rng.uniform(200, 900) * sun).tolist()}]
    if rng.random() < 0.25:
        power = rng.uniform(50, 150)
        sizes = {"capacity_kwh": 3 * power, "charge_kw": power, "discharge_kw": power}
        party["battery"] = [{"bus": "1", **sizes, "wear_cost": 0.01}]
    return party


def _unit(rng: np.random.Generator) -> _Table:
    kw = rng.uniform(300, 1200)
    return {
        "bus": "1",
        "min_kw": kw * rng.uniform(0.25, 0.6),
        "max_kw": kw,
        "max_kvar": kw * float(rng.choice([0, 0.4])),
        "cost_linear": rng.uniform(0.07, 0.22),
        "cost_quadratic": float(rng.choice([0, 0.03])) / kw,
        "cost_fixed": rng.uniform(0, 50),
        "start_cost": rng.uniform(10, 150),
        "min_up_hours": int(rng.integers(1, 4)),
        "min_down_hours": int(rng.integers(1, 3)),
        "initially_on": bool(rng.random() < 0.2),
    }


def _ties(rng: np.random.Generator, ids: list[str]) -> list[_Table]:
    """The last may hang on the first, and the first two may close a loop."""

    def tie(start: str, bus: str, end: str, least_kva: float, most_kva: float) -> _Table:
        ends = {"from_party": start, "from_bus": bus, "to_party": end, "to_bus": "1"}
        amperes = rng.uniform(least_kva, most_kva) / (math.sqrt(3) * _KV)
        return {**ends, "r_ohm": rng.uniform(0.3, 0.8), "x_ohm": 0.3, "rating_a": amperes}

    ties = [tie("operator", str(rng.integers(2, 4)), id, 520, 1500) for id in ids]
    if len(ids) > 2 and rng.random() < 0.3:
        ties[-1] = tie(ids[0], "1", ids[-1], 300, 900)
    if rng.random() < 0.35:
        ties.append(tie(ids[0], "1", ids[1], 250, 600) | {"phase_shifter": True})
    return ties
