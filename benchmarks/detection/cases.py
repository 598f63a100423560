"""The markets of the detection benchmark: two small ones, and ordinary ones."""

import sys
from functools import cache
from pathlib import Path
from typing import Any

from peerwatt.feeder._model import Bus, Feeder, Line
from peerwatt.scenario._market.ordinary import FAMILIES, ordinary_market
from peerwatt.scenario._market.schema import MarketScenario

sys.path.append(str(Path(__file__).parents[1]))
from generators.markets import sunnier

_GRID = {"buy_price": [0.28, 0.32, 0.30], "sell_price": [0.06, 0.08, 0.07]}
_DEVICES: list[dict[str, Any]] = [
    {"load": [{"kw": [30, 42, 55]}]},
    {"generator": [{"max_kw": 60, "cost_linear": 0.09, "cost_quadratic": 0.001}]},
    {"flexible_load": [{"max_kw": 45, "utility_linear": 0.27, "utility_quadratic": 0.002}]},
    {"load": [{"kw": [12, 8, 20]}], "pv": [{"kw": [10, 45, 5]}]},
    {
        "load": [{"kw": [10, 15, 25]}],
        "battery": [{"capacity_kwh": 30, "charge_kw": 12, "discharge_kw": 12, "wear_cost": 0.01}],
    },
    {"generator": [{"max_kw": 70, "cost_linear": 0.05, "cost_quadratic": 0.0008}]},
    {"flexible_load": [{"max_kw": 30, "utility_linear": 0.24, "utility_quadratic": 0.003}]},
    {"load": [{"kw": [6, 9, 7]}], "wind": [{"kw": [25, 10, 18]}]},
]


def _market(name: str, agents: list[dict[str, Any]], **more: Any) -> MarketScenario:
    data = {"format_version": 1, "name": name, "horizon": {"intervals": 3, "minutes": 60}, "grid": _GRID}
    return MarketScenario.model_validate({**data, "market": {"trade_fee": 0.002}, "agent": agents, **more})


def feeder_case() -> MarketScenario:
    """Six agents, all linked. The line to the cheaper generator is too weak for all that it would sell."""
    buses = tuple(Bus(id=str(number), kv=0.4) for number in range(4))
    lines = tuple(
        Line(from_bus=str(to - 1), to_bus=str(to), r_ohm=0.02, x_ohm=0.01, rating_a=rating)
        for to, rating in ((1, 250), (2, 250), (3, 65))
    )
    agents = [{"id": f"a{n}", "bus": bus, **_DEVICES[n]} for n, bus in enumerate("112223")]
    return _market("feeder", agents, feeder={"network": Feeder(buses=buses, lines=lines, slack="0")})


def sparse_case() -> MarketScenario:
    """Eight agents on a ring, each also linked to the one opposite: no two partners share a partner."""
    agents = [
        {"id": f"a{n}", "partners": [f"a{(n + step) % 8}" for step in (1, 4, 7)], **devices}
        for n, devices in enumerate(_DEVICES)
    ]
    return _market("sparse", agents)


@cache
def attacked_case(case: str, seed: int) -> MarketScenario:
    return (
        ordinary_market(seed)
        if case == "ordinary"
        else {"feeder": feeder_case, "sparse": sparse_case}[case]()
    )


def honest_case(number: int) -> tuple[MarketScenario, list[str]]:
    """Of three in a row, one has a feeder and one has loss. One in five has no supervisor."""
    wired = [at for at, family in enumerate(FAMILIES) if family in ("tight-transformer", "weak-cable")]
    families = wired if number % 3 == 0 else [at for at in range(len(FAMILIES)) if at not in wired]
    scenario = ordinary_market(len(FAMILIES) * number + families[number // 3 % len(families)])
    if scenario.feeder:
        scenario = sunnier(scenario)
    detection = scenario.detection.model_copy(update={"supervisor": number % 5 > 0})
    return scenario.model_copy(update={"detection": detection}), ["loss:rate=0.2"] * (number % 3 == 1)
