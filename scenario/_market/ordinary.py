"""Seeded markets of 4 to 14 agents, of the kinds that users write. Benchmarks, tests and `soak` share them.

Each family is a street of homes with one thing changed. All are feasible by construction.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from peerwatt.protocol._program import Floats
from peerwatt.scenario._load import parse_scenario
from peerwatt.scenario._market.schema import MarketScenario

_Table = dict[str, Any]
_KV = 0.4


class Street:
    """A day of homes, some with PV, a battery or a car, and a retailer with a tariff by time of day."""

    def __init__(self, rng: np.random.Generator, intervals: int, homes: tuple[int, int] = (4, 15)) -> None:
        self.rng, self.intervals = rng, intervals
        self.hour = (np.arange(intervals) + 0.5) * 24 / intervals
        self.sun = np.sin((self.hour - 6) * np.pi / 13).clip(0) * rng.uniform(0.6, 1, intervals)
        self.agents = [self.home(number) for number in range(rng.integers(*homes))]
        self.buy = rng.uniform(0.2, 0.3) + rng.choice([0, 0.1]) * self.bump(19, 2.5).round()
        self.sell = np.full(intervals, rng.uniform(0.03, 0.1))
        self.tables: _Table = {"market": {"trade_fee": rng.choice([0, 0, 0.002, 0.01])}}
        self.retailer = True

    def bump(self, hour: float, width: float) -> Floats:
        return np.exp(-(((self.hour - hour) / width) ** 2))

    def home(self, number: int) -> _Table:
        rng = self.rng
        shape = 0.25 + 0.5 * self.bump(7.5, 1.5) + self.bump(19, 2.5)
        kw = rng.uniform(0.5, 2) * shape * rng.uniform(0.6, 1.4, self.intervals)
        home: _Table = {"id": f"h{number}", "load": [{"kw": kw}]}
        if number == 0 or rng.random() < 0.5:
            home["pv"] = [{"kw": rng.uniform(3, 10) * self.sun}]
        if rng.random() < 0.35:
            home["battery"] = [self.battery(rng.choice([2.5, 3, 5]))]
        if rng.random() < 0.25:
            arrival, departure = np.searchsorted(self.hour, rng.choice([(0, 7), (9, 17), (17, 24)]))
            stay = {"arrival": arrival, "departure": departure, "soc_start": 0.4, "soc_required": 0.7}
            home["vehicle"] = [{"capacity_kwh": 50, "charge_kw": rng.choice([3.7, 7.4, 11]), **stay}]
        return home

    def battery(self, kw: float) -> _Table:
        sizes = {"capacity_kwh": kw * self.rng.uniform(1.5, 3), "charge_kw": kw, "discharge_kw": kw}
        return {**sizes, "soc_min": 0.1, "wear_cost": self.rng.choice([0, 0.01, 0.02])}

    def without_retailer(self) -> float:
        """Returns the peak of the demand, with every car charging."""
        self.retailer = False
        cars = sum(car["charge_kw"] for home in self.agents for car in home.get("vehicle", ()))
        return float(np.sum([home["load"][0]["kw"] for home in self.agents], axis=0).max() + cars)

    def wire(self, ohms: Floats, head_kw: float | None = None) -> None:
        """One cable with a home at each bus. Loads can be shed, so that its limits can be held."""
        lines: list[_Table] = [
            {"from_bus": str(at), "to_bus": str(at + 1), "r_ohm": ohm, "x_ohm": ohm / 3}
            for at, ohm in enumerate(ohms)
        ]
        lines[0]["rating_a"] = head_kw and head_kw / (np.sqrt(3) * _KV)
        buses = [{"id": str(at), "kv": _KV} for at in range(len(lines) + 1)]
        self.tables["feeder"] = {"network": {"buses": buses, "lines": lines, "slack": "0"}}
        for at, home in enumerate(self.agents, 1):
            home["bus"], home["load"][0]["shed_price"] = str(at), 2.0

    def scenario(self, name: str) -> MarketScenario:
        horizon = {"intervals": self.intervals, "minutes": 24 * 60 / self.intervals}
        grid = {"buy_price": self.buy, "sell_price": self.sell} if self.retailer else None
        about = {"format_version": 1, "name": name, "horizon": horizon}
        scenario = parse_scenario({**about, "grid": grid, "agent": self.agents, **self.tables})
        assert isinstance(scenario, MarketScenario)
        return scenario

    def stress_kw(self) -> Floats:
        """[homes]: the midday export of each, but enough for its car to charge."""
        cars = np.array([3.0 * len(home.get("vehicle", ())) for home in self.agents])
        export = [sum(pv["kw"].max() for pv in home.get("pv", ())) / 2 for home in self.agents]
        return np.asarray(np.maximum(export, cars))


def _identical(street: Street) -> None:
    """Two kinds of home, so that every choice among them is a tie."""
    street.agents = [street.agents[at % 2] | {"id": f"h{at}"} for at in range(len(street.agents))]


def _no_feed_in(street: Street) -> None:
    street.sell[:] = 0


def _negative_prices(street: Street) -> None:
    wholesale = 0.08 - street.rng.uniform(0.1, 0.2) * street.bump(13, 3) + 0.06 * street.bump(19, 2)
    street.buy, street.sell = wholesale + street.rng.uniform(0.02, 0.15), wholesale


def _price_spike(street: Street) -> None:
    spike = street.rng.uniform(2, 5) * (street.bump(18.5, 1.3) > 0.5)
    street.buy, street.sell = street.buy + spike, street.sell + street.rng.choice([0, 0.8]) * spike


def _giant(street: Street) -> None:
    kinds = (
        {"pv": [{"kw": 2000 * street.sun}]},
        {"battery": [street.battery(2000)]},
        {
            "generator": [
                {"max_kw": 2000, "cost_linear": 0.15, "cost_quadratic": street.rng.choice([0, 1e-5])}
            ]
        },
    )
    street.agents[-1] = {"id": "giant", **kinds[street.rng.integers(3)]}


def _island(street: Street) -> None:
    street.agents.pop()
    peak_kw = street.without_retailer()
    for home in street.agents:
        home["load"][0]["shed_price"] = street.rng.uniform(0.8, 3)
    cars_kw = 3 * sum("vehicle" in home for home in street.agents)
    unit = {"max_kw": max(0.5 * peak_kw, cars_kw), "cost_linear": 0.3, "cost_quadratic": 0.05 / peak_kw}
    street.agents.append({"id": "diesel", "generator": [unit]})


def _linear_units(street: Street) -> None:
    del street.agents[-2:]
    peak_kw = street.without_retailer()
    for number, cost in enumerate(street.rng.uniform([0.04, 0.1], [0.1, 0.3])):
        unit = {"max_kw": (0.3, 0.8)[number] * peak_kw, "cost_linear": cost}
        street.agents.append({"id": f"unit{number}", "generator": [unit]})


def _sparse(street: Street) -> None:
    """A chain, a star, or two communities with one link between them."""
    count, shape = len(street.agents), street.rng.integers(3)
    half = count // 2
    linked: tuple[Callable[[int, int], bool], ...] = (
        lambda a, b: abs(a - b) == 1,
        lambda a, b: 0 in (a, b),
        lambda a, b: (a < half) == (b < half) or {a, b} == {0, half},
    )
    for at, home in enumerate(street.agents):
        home["partners"] = [f"h{other}" for other in range(count) if other != at and linked[shape](at, other)]


def _tight_transformer(street: Street) -> None:
    street.wire(np.full(len(street.agents), 0.004), head_kw=1.05 * street.stress_kw().sum())


def _weak_cable(street: Street) -> None:
    """Half of the midday export would take the far end to its voltage limit."""
    carried_kw = np.cumsum(street.stress_kw()[::-1]).sum()
    street.wire(np.full(len(street.agents), 0.04 * 1000 * _KV**2 / carried_kw))


def _own_tariffs(street: Street) -> None:
    """Each home is on the street's tariff, a flat one, or one with cheap nights."""
    night = np.where(street.hour < 7, -0.06, 0.02)
    for home in street.agents:
        buy = (street.buy, np.full(street.intervals, street.buy.mean()), street.buy + night)
        home["buy_price"], home["sell_price"] = (
            buy[street.rng.integers(3)],
            street.rng.choice([0.04, 0.08, 0.12]),
        )


def _export_above_import(street: Street) -> None:
    street.buy, street.sell = np.where(street.hour < 5, 0.07, street.buy), np.full(street.intervals, 0.15)


def _connections(street: Street) -> None:
    """Limits at the meters, peak charges, and batteries with rules of their own."""
    rng = street.rng
    for home in street.agents:
        home["peak_price"] = rng.choice([0, 0.15])
        home["max_import_kw"] = float(home["load"][0]["kw"].max()) + 3.7
        home["max_export_kw"] = rng.choice([2.0, 3.68, 10])
        for battery in home.get("battery", ()):
            keys = ({"grid_charge": False}, {"grid_discharge": False}, {"soc_end": 0.8}, {"soc_start": 0.05})
            battery |= keys[rng.integers(4)]


CONTRACTS: dict[str, Callable[[Street], None]] = {
    "own-tariffs": _own_tariffs,
    "export-above-import": _export_above_import,
    "connections": _connections,
}
"""Further families, which are drawn by name."""
FAMILIES: dict[str, Callable[[Street], None]] = {
    "street": lambda street: None,
    "identical": _identical,
    "no-feed-in": _no_feed_in,
    "negative-prices": _negative_prices,
    "price-spike": _price_spike,
    "giant": _giant,
    "island": _island,
    "linear-units": _linear_units,
    "sparse": _sparse,
    "tight-transformer": _tight_transformer,
    "weak-cable": _weak_cable,
    "quarter-hours": lambda street: None,
}


def family_of(seed: int) -> str:
    """The families take turns."""
    return list(FAMILIES)[seed % len(FAMILIES)]


def ordinary_market(seed: int, family: str | None = None) -> MarketScenario:
    rng, family = np.random.default_rng([15, seed]), family or family_of(seed)
    street = Street(rng, 96 if family == "quarter-hours" else int(rng.choice([12, 24])))
    (FAMILIES | CONTRACTS)[family](street)
    return street.scenario(f"{family}-{seed}")
