"""One market's day, settled: each member's deviations, what they cost, and the books in whole cents."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from peerwatt.netmanager._powerflow import PowerFlowError
from peerwatt.outcome._market.accounts import Account
from peerwatt.outcome._market.clearing import Clearing
from peerwatt.outcome._market.physics import FeederState, feeder_state
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.billing import Imbalance
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._rules import first_excess
from peerwatt.schema._values import spread

ITEMS = ("bill", "imbalance", "metered_charges")
RETAILER, OPERATOR = "retailer", "operator"


@dataclass(frozen=True)
class Deviation:
    """One member's day. Arrays have one entry an interval, feeding in is positive, and so is paying."""

    hours: float
    scheduled_kw: Floats
    metered_kw: Floats
    """NaN where there is no reading. The schedule then stands until there is one."""
    price: Floats
    """Of a kWh, for the way in which the member deviates."""
    network_price: Floats
    peak_price: float

    @property
    def missing(self) -> list[int]:
        return [int(at) for at in np.flatnonzero(np.isnan(self.metered_kw))]

    @property
    def known_kw(self) -> Floats:
        return np.where(np.isnan(self.metered_kw), self.scheduled_kw, self.metered_kw)

    @property
    def kwh(self) -> Floats:
        return self.hours * (self.known_kw - self.scheduled_kw)

    @property
    def imbalance(self) -> Floats:
        return -self.price * self.kwh + 0.0

    @property
    def metered_charges(self) -> float:
        """Network and peak charges follow the meter, so a false schedule dodges neither."""
        metered, scheduled = (max(-float(kw.min()), 0.0) for kw in (self.known_kw, self.scheduled_kw))
        return float(self.network_price @ self.kwh) + self.peak_price * (metered - scheduled)


def imbalance_prices(scenario: MarketScenario, given: Imbalance) -> tuple[Floats, Floats]:
    """For a shortfall and for a surplus: as `given`, or else as the scenario says, or else its tariff."""
    prices = []
    for key, tariff in (("shortfall_price", "buy_price"), ("surplus_price", "sell_price")):
        sources = ((given, key), (scenario.imbalance, key), (scenario.grid, tariff))
        price = next(
            (own for source, name in sources if (own := getattr(source, name, None)) is not None), None
        )
        if price is None:
            option = f"--{key.replace('_', '-')}"
            raise InputError(
                Problem("", option, "is needed, since the market has no [grid] and no [imbalance]")
            )
        prices.append(spread(price, scenario.horizon.intervals))
    if given.surplus_price is not None and (excess := first_excess(prices[1], prices[0])):
        message = f"is above the shortfall price of {excess[1]:g}{excess[2]}"
        raise InputError(Problem("", "--surplus-price", message, "Lower it"))
    return prices[0], np.minimum(*prices)


@dataclass(frozen=True)
class SettledDay:
    label: str
    run_id: str
    clearing: Clearing
    metered_kw: Mapping[str, Floats]
    shortfall_price: Floats
    surplus_price: Floats

    @cached_property
    def deviations(self) -> dict[str, Deviation]:
        return {account.agent.id: self._deviation(account) for account in self.clearing.accounts}

    def _deviation(self, account: Account) -> Deviation:
        agent, scenario, scheduled = account.agent, self.clearing.scenario, account.injection[:, 0]
        metered = self.metered_kw.get(agent.id, np.full(len(scheduled), np.nan))
        sold_at, bought_at = self._own_prices(account)
        price = np.where(
            metered > scheduled,
            np.minimum(self.surplus_price, bought_at),
            np.maximum(self.shortfall_price, sold_at),
        )
        if agent.id in self.clearing.outside and not scenario.sees_devices and scenario.grid:
            price = 0 * price  # It promised nothing, and its own retailer bills all that its meter shows.
        return Deviation(
            scenario.horizon.hours, scheduled, metered, price, account.network_price[:, 0], agent.peak_price
        )

    def _own_prices(self, account: Account) -> tuple[Floats, Floats]:
        """The most that it sold a kWh for, and the least that it bought one for.

        Undoing a trade at a better price than those would make a false promise pay.
        """
        id, scenario = account.agent.id, self.clearing.scenario
        deals = [
            (t.kw if t.link.ends[0] == id else -t.kw, t.price)
            for t in self.clearing.trades
            if id in t.link.ends
        ]
        if scenario.sees_devices and account.has_retailer and (tariff := account.agent.tariff(scenario.grid)):
            deals.append(
                (-account.grid_kw, np.where(account.grid_kw > 0, tariff.buy_price, tariff.sell_price))
            )
        kw, price = np.reshape(deals, (-1, 2, scenario.horizon.intervals)).transpose(1, 0, 2)
        least = 1e-6 * (account.agent.size_kw() or 1.0)
        return price.max(axis=0, where=kw > least, initial=-np.inf), price.min(
            axis=0, where=kw < -least, initial=np.inf
        )

    @cached_property
    def cents(self) -> dict[str, dict[str, int]]:
        """What each member pays under each of the `ITEMS`."""
        members = list(self.deviations)
        bills = apportioned([100 * self.clearing.to_pay(id) for id in members])
        return {
            id: dict(
                zip(
                    ITEMS,
                    (bill, round(100 * float(own.imbalance.sum())), round(100 * own.metered_charges)),
                    strict=True,
                )
            )
            for bill, (id, own) in zip(bills, self.deviations.items(), strict=True)
        }

    @cached_property
    def receipts(self) -> dict[str, int]:
        """The cents that go to others than the members. They add up to what the members pay."""
        fees = round(100 * sum(bill["fees"] for bill in self.clearing.bills.values()))
        bills, imbalance, charges = (sum(own[item] for own in self.cents.values()) for item in ITEMS)
        network = round(100 * sum(float(one.network_price @ one.kwh) for one in self.deviations.values()))
        scenario = self.clearing.scenario
        if not (scenario.sees_devices and scenario.grid):  # No retailer's bill or peak charge is among them.
            fees, network = bills, charges
        return {RETAILER: bills - fees + imbalance + charges - network, OPERATOR: fees + network}

    @cached_property
    def state(self) -> FeederState | None:
        """Under the metered power and the scheduled reactive power. None if the feeder cannot carry that."""
        scenario, accounts = self.clearing.scenario, list(map(copy.copy, self.clearing.accounts))
        for account in accounts:
            account.injection = np.column_stack(
                [self.deviations[account.agent.id].known_kw, account.injection[:, 1]]
            )
        try:
            return (
                feeder_state(scenario.feeder, scenario.horizon.intervals, accounts)
                if scenario.feeder
                else None
            )
        except PowerFlowError:
            return None

    @property
    def breaches(self) -> list[str]:
        if self.clearing.scenario.feeder and self.state is None:
            return ["the power flow of the metered power has no solution"]
        return self.state.breaches() if self.state else []


def apportioned(amounts: Sequence[float]) -> list[int]:
    """Whole numbers, each less than 1 from its amount, that add up to the amounts' rounded sum."""
    whole = [math.floor(amount) for amount in amounts]
    largest_rest_first = sorted(range(len(whole)), key=lambda at: whole[at] - amounts[at])
    for at in largest_rest_first[: round(math.fsum(amounts)) - sum(whole)]:
        whole[at] += 1
    return whole
