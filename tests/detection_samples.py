"""A small market to attack on the simulator."""

import tempfile
from pathlib import Path

import peerwatt
from peerwatt.feeder._model import Bus, Feeder, Line

_AGENTS = {
    "home": {"load": [{"kw": [30, 45]}]},
    "mill": {"generator": [{"max_kw": 60, "cost_linear": 0.09, "cost_quadratic": 0.001}]},
    "shop": {"flexible_load": [{"max_kw": 45, "utility_linear": 0.27, "utility_quadratic": 0.002}]},
    "farm": {"generator": [{"max_kw": 70, "cost_linear": 0.05, "cost_quadratic": 0.0008}]},
}


def market(*, feeder=False, rating_a=30, ring=False, kw=1.0, price=1.0, rounds=400, **detection):
    """`kw` and `price` change its units. On the feeder, the line to the farm and the home is the limit."""
    agents = [{"id": id, **_scaled(devices, kw, price)} for id, devices in _AGENTS.items()]
    data = {
        "horizon": {"intervals": 2},
        "grid": {"buy_price": 0.3 * price, "sell_price": 0.07 * price},
        "market": {"trade_fee": 0.002 * price, "max_rounds": rounds},
        "detection": detection,
        "agent": agents,
    }
    for at, agent in enumerate(agents):
        if ring:
            agent["partners"] = [agents[at - 1]["id"], agents[(at + 1) % 4]["id"]]
        if feeder:
            agent["bus"] = "2" if agent["id"] in ("home", "farm") else "1"
    if feeder:
        lines = [
            Line(from_bus=str(to - 1), to_bus=str(to), r_ohm=0.02, x_ohm=0.01, rating_a=rating)
            for to, rating in ((1, 250), (2, rating_a))
        ]
        buses = tuple(Bus(id=str(number), kv=0.4) for number in range(3))
        data["feeder"] = {"network": Feeder(buses=buses, lines=tuple(lines), slack="0").model_dump()}
    return peerwatt.build(data)


def _scaled(devices, kw, price):
    factors = {"max_kw": kw, "linear": price, "quadratic": price / kw}
    ((kind, (device,)),) = devices.items()
    if kind == "load":
        return {kind: [{"kw": [kw * value for value in device["kw"]]}]}
    return {kind: [{k: v * factors.get(k.partition("_")[2], kw) for k, v in device.items()}]}


def attack(folder, scenario, *faults, simulate=True):
    """A fault without a kind is a rogue's: `mill,mode=noise`."""
    faults = [fault if ":" in fault else f"rogue:agent={fault}" for fault in faults]
    out = Path(tempfile.mkdtemp(dir=folder)) / "result"
    return peerwatt.run(scenario, out=out, faults=faults, simulate=simulate)


def decided(result):
    return [(one["action"], one["test"], *sorted(one["parties"])) for one in result.summary["decisions"]]


def cleared(result, *, expelled=(), absent=()):
    """It converged without exactly these, and at the central optimum of the market that is left."""
    assert result.status == "converged", result.summary["reason"]
    assert (result.summary["expelled"], result.summary["absent"]) == ([*expelled], [*absent])
    assert peerwatt.verify(result).failures == []
    return True
