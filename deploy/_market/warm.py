"""Starts a market from an earlier result: its trades, its agents' prices and its network prices.

Each participant is handed only what it would itself remember. New agents and new links start cold.

Unless it closes on a proof, the price gap that the earlier market closed with is kept as an unbilled cost of
the link, or the trades would go on drifting.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from peerwatt.outcome._clock import intervals_between
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._program import Floats, Part
from peerwatt.scenario._common import ScenarioBase
from peerwatt.scenario._market.scales import price_scale
from peerwatt.scenario._market.schema import MANAGER_ID, MarketScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._values import Horizon, spread

_COLUMNS = ("p_kw", "q_kvar", "network_price", "network_price_q", "marginal_price")


def warmed(parts: Sequence[Part], scenario: ScenarioBase, earlier: StoredResult) -> list[Part]:
    _check(scenario, earlier)
    try:
        memory = Memory.of_result(earlier, scenario.horizon.intervals)
    except (LookupError, ValueError) as error:
        raise _refusal(earlier, f"has damaged files: {error}", "Run `peerwatt verify` on it") from error
    if not any(part.id in memory.schedule for part in parts):
        raise _refusal(earlier, "has none of this market's agents", "Give a result of the same market")
    passed = intervals_between(earlier.scenario.horizon, scenario.horizon)
    if 0 < passed < scenario.horizon.intervals:
        memory = memory.later(passed, scenario.horizon)
    return memory.handed_to(parts)


def _check(scenario: ScenarioBase, earlier: StoredResult) -> None:
    if not isinstance(scenario, MarketScenario) or earlier.summary["scheme"] != scenario.scheme:
        raise _refusal(earlier, "can only carry one peer-to-peer market into another", "Leave it out")
    if earlier.summary["status"] != "converged":
        raise _refusal(earlier, f"did not clear: it is {earlier.summary['status']}", "Give one that did")
    if (before := earlier.scenario.horizon.intervals) != scenario.horizon.intervals:
        message = f"has {before} intervals, and this market has {scenario.horizon.intervals}"
        raise _refusal(earlier, message, "Give a result with the same horizon")


def _refusal(earlier: StoredResult, message: str, remedy: str) -> InputError:
    return InputError(Problem(str(earlier.folder), "--warm", message, remedy))


@dataclass(frozen=True)
class Memory:
    schedule: dict[str, Floats]
    """[intervals, `_COLUMNS`] for each agent that was in the market."""
    sold: dict[tuple[str, str], Floats]
    """The kW by seller and buyer. What one sold the other is the difference of the two orders."""

    @classmethod
    def of_result(cls, earlier: StoredResult, intervals: int) -> Self:
        memory = cls({}, {})
        for row in earlier.rows("schedule.csv"):
            if row["marginal_price"]:
                own = memory.schedule.setdefault(row["agent"], np.zeros((intervals, len(_COLUMNS))))
                own[int(row["interval"])] = [float(row[name]) for name in _COLUMNS]
        for row in earlier.rows("trades.csv"):
            sold = memory.sold.setdefault((row["seller"], row["buyer"]), np.zeros(intervals))
            sold[int(row["interval"])] = float(row["kw"])
        return memory

    @classmethod
    def of_trades(
        cls, trades: Iterable[Sequence[Any]], agents: Mapping[str, Sequence[Any]], fee: float
    ) -> Self:
        """From what a community's host knows, which is no marginal price.

        A trade is its two ends, the kW that the first sells and the price. An agent has its injection and its
        network price. Its marginal price is taken from its own trades, or else from everybody's, and is NaN
        in an interval with none.
        """
        known = {id: np.hstack(own) for id, own in agents.items()}
        sums, sold = {id: np.zeros((2, len(own))) for id, own in known.items()}, {}
        for one, other, kw, price in trades:
            sold[one, other] = kw = np.array(kw, dtype=float)
            for id, sale in ((one, kw), (other, -kw)):
                sums[id] += np.abs(sale) * np.array(price) - fee * sale, np.abs(sale)
        everybody = sum(sums.values())
        with np.errstate(invalid="ignore"):
            prices = {id: np.divide(*np.where(own[1] > 0, own, everybody)) for id, own in sums.items()}
        return cls({id: np.column_stack([own, prices[id]]) for id, own in known.items()}, sold)

    def later(self, passed: int, horizon: Horizon) -> Self:
        """For a horizon that begins so many intervals later.

        What lies beyond the earlier one is taken from the same time of day. The last interval stays the
        last, since its price is set by how the stores must end.
        """
        known, day = len(next(iter(self.schedule.values()))), max(round(24 / horizon.hours), 1)
        places = passed + np.arange(horizon.intervals)
        places -= day * -(-(places + 1 - known).clip(min=0) // day)
        places[places < 0] = known - 1
        if passed + horizon.intervals > known:
            places[-1] = known - 1
        schedule = {id: own[places] for id, own in self.schedule.items()}
        return replace(self, schedule=schedule, sold={ends: kw[places] for ends, kw in self.sold.items()})

    def priced(self, market: MarketScenario) -> Self:
        """Where nobody traded, all had too little or all too much, so the retailer set their prices."""
        intervals, total = market.horizon.intervals, sum(own[:, 0] for own in self.schedule.values())
        tariff = (market.grid.buy_price, market.grid.sell_price) if market.grid else [price_scale(market)] * 2
        retail = np.where(total < 0, *(spread(price, intervals) for price in tariff))[:, None]
        return replace(
            self, schedule={id: np.where(np.isnan(x), retail, x) for id, x in self.schedule.items()}
        )

    def handed_to(self, parts: Sequence[Part]) -> list[Part]:
        return [replace(part, data={**part.data, **self._news(part)}) for part in parts]

    def _news(self, part: Part) -> dict[str, Any]:
        news = {"terms": {**part.data["terms"], "warm": True}}
        if part.id == MANAGER_ID:
            return news | {"agents": [{**one, **self._at_manager(one["id"])} for one in part.data["agents"]]}
        if part.role == "agent":
            links = [{**one, **self._on_link(part.id, one["partner"])} for one in part.data["links"]]
            return news | {"links": links}
        return news

    def _at_manager(self, id: str) -> dict[str, Any]:
        own = self.schedule.get(id)
        return {} if own is None else {"target": own[:, :2].tolist(), "price": own[:, 2:4].tolist()}

    def _on_link(self, *ends: str) -> dict[str, Any]:
        if not all(end in self.schedule for end in ends):
            return {}
        (one, other), prices = ends, [self.schedule[end][:, 4] for end in ends]
        nothing = np.zeros_like(prices[0])
        trade = self.sold.get((one, other), nothing) - self.sold.get((other, one), nothing)
        return {"start": [trade.tolist(), *(price.tolist() for price in prices)]}
