"""Seeded villages for phase balancing, with early cars, exporting PV, stores and shiftable loads.

They have few devices without state, so not every one can be balanced.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from peerwatt.scenario._load import parse_scenario
from peerwatt.scenario._phases.schema import PhaseScenario


def ordinary_village(seed: int, *, exact: bool = True) -> PhaseScenario:
    """With `exact` forecasts, the agents' scenarios are all the day that comes true."""
    rng = np.random.default_rng([18, 3, seed])
    intervals = int(rng.choice([6, 8, 12]))
    hours = 24 // intervals
    hour = (np.arange(intervals) + 0.5) * hours
    sun = np.sin((hour - 6) * np.pi / 13).clip(0)
    demand = 0.5 + np.exp(-(((hour - 19) / 3) ** 2)) + 0.4 * np.exp(-(((hour - 8) / 2) ** 2))

    def battery() -> dict[str, Any]:
        kw = rng.uniform(3, 6)
        sizes = {"capacity_kwh": kw * rng.uniform(3, 6), "charge_kw": kw, "discharge_kw": kw}
        return sizes | {"wear_cost": float(rng.choice([0.005, 0.02]))}

    def car() -> dict[str, Any]:
        stay = {"departure": int(rng.integers(2, intervals + 1)), "soc_start": 0.4}
        power = {"charge_kw": float(rng.choice([7, 11])), "discharge_kw": float(rng.choice([0, 7]))}
        return {"capacity_kwh": 50, **power, **stay, "soc_required": rng.uniform(0.5, 0.8), "wear_cost": 0.02}

    def shiftable() -> dict[str, Any]:
        return {"kw": (kw := rng.uniform(0.5, 2)), "max_kw": 3 * kw, "shift_cost": rng.uniform(0.005, 0.04)}

    kinds: dict[str, tuple[float, Callable[[], dict[str, Any]]]] = {
        "pv": (0.45, lambda: {"kw": (rng.uniform(4, 14) * sun).tolist()}),
        "battery": (0.4, battery),
        "vehicle": (0.35, car),
        "shiftable_load": (0.45, shiftable),
        "flexible_load": (0.25, lambda: {"max_kw": 4, "utility_linear": 0.15, "utility_quadratic": 0.01}),
        "generator": (0.1, lambda: {"max_kw": 6, "cost_linear": rng.uniform(0.35, 0.6)}),
    }
    agents = []
    for number in range(rng.integers(6, 13)):
        load = rng.uniform(1, 3) * demand * rng.uniform(0.8, 1.2, intervals)
        home = {"id": f"h{number}", "phase": "abc"[number % 3], "load": [{"kw": load.tolist()}]}
        agents.append(
            home | {kind: [make()] for kind, (share, make) in kinds.items() if rng.random() < share}
        )
    scenario = parse_scenario(
        {
            "format_version": 1,
            "scheme": "phase-balancing",
            "name": f"village-{seed}",
            "horizon": {"intervals": intervals, "minutes": 60 * hours},
            "grid": {
                "buy_price": (0.2 + 0.1 * demand * rng.uniform(0.5, 1, intervals)).tolist(),
                "sell_price": 0.08,
            },
            "risk": {"price_error": 0, "availability_error": 0, "scenarios": 1} if exact else {},
            "agent": agents,
        }
    )
    assert isinstance(scenario, PhaseScenario)
    return scenario
