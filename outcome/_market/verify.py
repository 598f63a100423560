"""Judges a market's result from its files, against the central optimum and an AC power flow."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from peerwatt.coordinator._market.settling import allowed_imbalance_kw
from peerwatt.netmanager._powerflow import PowerFlowError
from peerwatt.outcome._market import checks
from peerwatt.outcome._market.accounts import Trade, largest_imbalance
from peerwatt.outcome._market.checks import Books, read_books, read_trades
from peerwatt.outcome._market.physics import feeder_state, loss_cost
from peerwatt.outcome._market.reference import CentralMarket
from peerwatt.outcome._scheme import Verdict
from peerwatt.outcome._stored import StoredResult
from peerwatt.scenario._market.scales import power_scale, price_scale
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.solvers._solution import SolverError

MAX_GAP = 1e-3


def verify(result: StoredResult) -> Verdict:
    scenario = result.scenario
    assert isinstance(scenario, MarketScenario)
    return _Audit(result, scenario).verdict()


class _Audit:
    def __init__(self, result: StoredResult, scenario: MarketScenario) -> None:
        self._result, self._scenario, summary = result, scenario, result.summary
        self._outside = {*summary["absent"], *summary["expelled"]}
        self._cut = [(one, other) for one, other in summary["cut_links"]]
        self._trades: Mapping[frozenset[str], Trade] = read_trades(result, scenario)
        self._books: Mapping[str, Books] = read_books(result, scenario, self._trades.values())
        self._accounts = [books.account for books in self._books.values()]
        self._money = power_scale(scenario) * price_scale(scenario) * scenario.horizon.hours
        self._figures: dict[str, Any] = {"central_cost": None, "gap": None}
        self._loss_cost = 0.0

    def verdict(self) -> Verdict:
        self._figures["max_imbalance_kw"] = largest_imbalance(self._accounts, self._outside)
        failures = [*self._files(), *self._network(), *self._optimality()]
        return Verdict(self._figures, failures)

    def _files(self) -> Iterator[str]:
        scenario = self._scenario
        allowed, scale = allowed_imbalance_kw(scenario), power_scale(scenario)
        void = {ends for ends in self._trades if ends & self._outside} | set(map(frozenset, self._cut))
        yield from checks.signatures(self._result, self._trades, void)
        for id, books in self._books.items():
            agent, outside = books.account.agent, id in self._outside
            size = agent.size_kw() or scale
            if not (outside and agent.trader):
                yield from checks.devices(books, size)
            unbalanced = outside and scenario.grid is None
            yield from checks.schedule(
                books, size, np.inf if unbalanced else allowed[id], retailer=bool(scenario.grid)
            )
        yield from checks.bills(self._result, self._books, self._money)

    def _network(self) -> Iterator[str]:
        feeder = self._scenario.feeder
        if feeder is None:
            return
        try:
            state = feeder_state(feeder, self._scenario.horizon.intervals, self._accounts)
        except PowerFlowError as error:
            yield str(error)
            return
        breaches, self._loss_cost = state.breaches(), loss_cost(self._scenario, state.flow)
        self._figures |= {**state.figures, "limits_held": not breaches}
        yield from checks.network(self._result, state, self._books, price_scale(self._scenario))
        if feeder.manager:
            yield from breaches

    def _optimality(self) -> Iterator[str]:
        summary, hours = self._result.summary, self._scenario.horizon.hours
        cost = self._loss_cost + sum(account.social_cost for account in self._accounts)
        self._figures["total_cost"] = cost
        traded = hours * sum(float(np.abs(trade.kw).sum()) for trade in self._trades.values())
        for key, derived in (("total_cost", cost), ("traded_kwh", traded)):
            if summary[key] is not None and checks.differs(summary[key], derived, self._money):
                yield f"the summary's {key} is {summary[key]:.6g}, but the files add up to {derived:.6g}"
        try:
            central = CentralMarket(self._scenario, self._outside, self._cut).solve().cost
        except (SolverError, PowerFlowError) as error:
            yield f"there is no reference to compare with: {error}"
            return
        paid = hours * sum(float(np.abs(trade.kw * trade.price).sum()) for trade in self._trades.values())
        # The last term matters only where nothing is traded and nothing costs anything.
        gap = abs(cost - central) / max(abs(central), paid, 0.01 * self._money)
        self._figures |= {"central_cost": central, "gap": gap}
        if gap > MAX_GAP:
            yield f"the cost {cost:.6g} is {gap:.3%} from the central optimum {central:.6g}"
