"""Seeded random markets, for tests and soak runs. Each one is feasible by construction."""

from typing import Any

import numpy as np

from peerwatt.feeder._model import Bus, Feeder, Line
from peerwatt.scenario._market.schema import MarketScenario


def random_market(
    seed: int,
    *,
    agents: int | None = None,
    most_agents: int = 60,
    retailer: bool | None = None,
    feeder: bool | None = None,
    hours: int | None = None,
) -> MarketScenario:
    """The seed picks whatever is not given: the agents, their sizes, devices, prices and partners."""
    rng = np.random.default_rng(seed)
    size = np.exp(rng.uniform(np.log(2), np.log(most_agents + 1)))
    drawn = int(size), rng.random() < 0.7, rng.random() < 0.5
    count = agents or drawn[0]
    retailer = drawn[1] if retailer is None else retailer
    feeder = drawn[2] if feeder is None else feeder
    draw = _Draw(rng, int(rng.choice([1, 4, 8, 12])), 10 ** rng.uniform(0, 3), 10 ** rng.uniform(-1, 1))
    draw.intervals = hours or draw.intervals
    data: dict[str, Any] = {
        "format_version": 1,
        "name": f"random-{seed}",
        "horizon": {"intervals": draw.intervals, "minutes": rng.choice([15, 30, 60, 120])},
        "market": {"trade_fee": rng.choice([0, 0.002]) * draw.price},
        "agent": [{"id": f"a{number}", **draw.devices()} for number in range(count)],
    }
    if hours:
        data["horizon"]["minutes"] = 60
    if retailer:
        data["grid"] = {"buy_price": draw.prices(0.15, 0.35), "sell_price": draw.prices(0.02, 0.1)}
    if rng.random() < 0.5:
        _thin_out(data["agent"], rng)
    if feeder:
        network = draw.feeder(max(2, count // 2), count)
        data["feeder"] = {"network": network, "v_min_pu": 0.96, "v_max_pu": 1.03}
        data["market"] |= {"distance_fee": 1e-4 * draw.price, "interruption_cost": draw.price}
        for agent in data["agent"]:
            agent["bus"] = network.buses[rng.integers(len(network.buses))].id
    return MarketScenario.model_validate(data)


def _thin_out(agents: list[dict[str, Any]], rng: np.random.Generator) -> None:
    """Leaves each agent about four partners. The graph may fall into parts."""
    partners: list[set[int]] = [set() for _ in agents]
    for one in range(len(agents)):
        for other in rng.integers(len(agents), size=2):
            if other != one:
                partners[one].add(int(other))
                partners[other].add(one)
    for agent, chosen in zip(agents, partners, strict=True):
        agent["partners"] = [agents[other]["id"] for other in sorted(chosen)]


class _Draw:
    """Devices around `kw` in size, with prices around those of a European tariff times `price`."""

    def __init__(self, rng: np.random.Generator, intervals: int, kw: float, price: float) -> None:
        self._rng, self.intervals, self.kw, self.price = rng, intervals, kw, price

    def prices(self, low: float, high: float) -> list[float]:
        return list(self.price * self._rng.uniform(low, high, self.intervals))

    def devices(self) -> dict[str, Any]:
        """Every load can be shed and every plant turned down. One agent in ten has nothing."""
        rng, price = self._rng, self.price
        kw = self.kw * 10 ** rng.uniform(-0.5, 0.5)
        demand = kw * rng.uniform(0.1, 1, self.intervals)
        offered = {
            "load": (0.7, {"kw": demand, "kvar": 0.3 * demand, "shed_price": price * rng.uniform(0.5, 2)}),
            "pv": (0.45, {"kw": kw * np.maximum(rng.uniform(-0.5, 2, self.intervals), 0)}),
            "flexible_load": (
                0.25,
                {
                    "max_kw": kw,
                    "utility_linear": self.prices(0.15, 0.4),
                    "utility_quadratic": 0.1 * price / kw,
                },
            ),
            "generator": (
                0.3,
                {
                    "max_kw": 1.5 * kw,
                    "min_kvar": -0.3 * kw,
                    "max_kvar": 0.3 * kw,
                    "cost_linear": price * rng.uniform(0.05, 0.2),
                    "cost_quadratic": rng.choice([0, 0.05, 0.1]) * price / kw,
                },
            ),
            "battery": (
                0.3,
                {
                    "capacity_kwh": 2 * kw,
                    "charge_kw": kw / 2,
                    "discharge_kw": kw / 2,
                    "wear_cost": 0.01 * price,
                },
            ),
        }
        if rng.random() < 0.1:
            return {}
        return {kind: [device] for kind, (chance, device) in offered.items() if rng.random() < chance}

    def feeder(self, lines: int, agents: int) -> Feeder:
        """A random tree, weak enough that its limits often bind."""
        rng = self._rng
        carried_kw = self.kw * np.sqrt(agents)
        kv = float(np.sqrt(carried_kw / 100))
        ohms = 1000 * kv**2 / carried_kw * 0.02 / np.sqrt(lines)
        branches = [
            Line(
                from_bus=str(rng.integers(max(0, to - 4), to)),
                to_bus=str(to),
                r_ohm=ohms * rng.uniform(0.5, 1.5),
                x_ohm=ohms * rng.uniform(0.3, 1),
                rating_a=carried_kw * rng.uniform(0.7, 2.5) / (np.sqrt(3) * kv),
            )
            for to in range(1, lines + 1)
        ]
        buses = tuple(Bus(id=str(number), kv=kv) for number in range(lines + 1))
        return Feeder(buses=buses, lines=tuple(branches), slack="0")
