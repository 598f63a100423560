"""Billing without `[sharing]`: the trades stand, and each member pays for its own meter's deviation."""

import numpy as np

from peerwatt.community._homes import retail_cost
from peerwatt.community._settlement.books import OPERATOR, RETAILER, BilledDay, apportioned, known_kw
from peerwatt.community._settlement.day import MarketDay
from peerwatt.community._settlement.sharing import share
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.billing import Imbalance, Sharing
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._rules import first_excess
from peerwatt.schema._values import spread


def bill_deviations(day: MarketDay, metered_kw: Floats, given: Imbalance) -> BilledDay:
    scenario, kw = day.scenario, known_kw(day, metered_kw)
    (shortfall, surplus), (sold_at, bought_at) = _prices(scenario, given), _own_prices(day)
    price = np.where(
        metered_kw > day.scheduled_kw, np.minimum(surplus, bought_at), np.maximum(shortfall, sold_at)
    )
    if not scenario.sees_devices and scenario.grid:
        price = price * day.promised[:, None]  # Otherwise its own retailer bills all that its meter shows.
    kwh = scenario.horizon.hours * (kw - day.scheduled_kw)
    imbalance, network = -price * kwh + 0.0, day.network_price * kwh
    # Network and peak charges follow the meter, so a false schedule dodges neither.
    higher = (-kw.min(axis=1)).clip(min=0) - (-day.scheduled_kw.min(axis=1)).clip(min=0)
    charges = network.sum(axis=1) + np.array([agent.peak_price for agent in day.members]) * higher
    cents = {
        "bill": apportioned([100 * bill["to_pay"] for bill in day.bills]),
        "imbalance": [round(100 * amount) for amount in imbalance.sum(axis=1).tolist()],
        "metered_charges": [round(100 * amount) for amount in charges.tolist()],
    }
    operator = round(100 * sum(bill["fees"] for bill in day.bills)) + round(100 * float(network.sum()))
    if not (scenario.sees_devices and scenario.grid):  # No retailer's bill or peak charge is among them.
        operator = sum(cents["bill"]) + sum(cents["metered_charges"])
    receipts = {RETAILER: sum(map(sum, cents.values())) - operator, OPERATOR: operator}
    totals = {"shortfall_kwh": (-kwh).clip(min=0).sum(axis=1), "surplus_kwh": kwh.clip(min=0).sum(axis=1)}
    billed = {"deviation_kwh": kwh, "price": price, "imbalance": imbalance, "network": network}
    columns = {name: (column + 0 * metered_kw).round(9) for name, column in billed.items()}
    return BilledDay(day, metered_kw, cents, receipts, totals, columns)


def saved_by_sharing(billed: BilledDay) -> float:
    """By all members together, their retailers' bills included, had their meters been shared by demand."""
    day, scenario = billed.market, billed.market.scenario
    kw, paid = known_kw(day, billed.metered_kw), sum(map(sum, billed.cents.values())) / 100
    alone = [retail_cost(agent, scenario, own) for agent, own in zip(day.members, kw, strict=True)]
    if not scenario.sees_devices:
        paid += float(np.where(day.promised, [bill["grid"] for bill in day.bills], alone).sum())
    return paid - sum(alone) + float(share(day, kw, Sharing(price="mid")).gain.sum())


def _prices(scenario: MarketScenario, given: Imbalance) -> tuple[Floats, Floats]:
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


def _own_prices(day: MarketDay) -> tuple[Floats, Floats]:
    """The most that each sold a kWh for, and the least that it bought one for.

    Undoing a trade at a better price than those would make a false promise pay.
    """
    scenario, sales = day.scenario, day.sales
    least = 1e-6 * np.array([agent.size_kw() or 1.0 for agent in scenario.agent])
    shape = len(least), scenario.horizon.intervals
    sold_at, bought_at, peer_kw = np.full(shape, -np.inf), np.full(shape, np.inf), np.zeros(shape)
    for party, best, worst, sign in (
        (sales.seller, sold_at, np.maximum, 1),
        (sales.buyer, bought_at, np.minimum, -1),
    ):
        real = sales.kw > least[party]
        worst.at(best, (party[real], sales.interval[real]), sales.price[real])
        np.add.at(peer_kw, (party, sales.interval), sign * sales.kw)
    sold_at, bought_at, least = sold_at[day.parties], bought_at[day.parties], least[day.parties, None]
    if scenario.sees_devices and (grid := scenario.grid):
        buy, sell = day.by_member(agent.sharing_limits(grid) for agent in day.members)
        fed = (day.scheduled_kw - peer_kw[day.parties]) * [[not agent.trader] for agent in day.members]
        sold_at = np.where(fed > least, np.maximum(sold_at, sell), sold_at)
        bought_at = np.where(fed < -least, np.minimum(bought_at, buy), bought_at)
    return sold_at, bought_at
