"""Shares what the meters fed in among those that drew. Each member's own retailer bills the rest.

An interval has one price. A member takes part only if, after its fee, that price is no worse than its own
tariff. Where that would leave energy unshared, the price moves to the nearest at which the most is shared.

What one member gets follows from its own meter and from the `Pool`, which holds only sums over all members.
So the host and the member work a statement out by the same function.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from peerwatt.community._settlement.day import MarketDay
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.billing import Sharing
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._values import spread


class Pool(NamedTuple):
    """Each is [intervals]. The energies leave out what has gone along signed trades."""

    price: Floats
    pool_drawn_kwh: Floats
    pool_fed_kwh: Floats
    pool_shared_kwh: Floats
    rebate: Floats
    """Each member's equal part of the network charges."""


@dataclass(frozen=True)
class Allocation:
    """Arrays are [members, intervals], and paying is positive."""

    day: MarketDay
    kw: Floats
    pool: Pool
    traded_kwh: Floats
    """What went along its signed trades. Giving is positive."""
    received_kwh: Floats
    given_kwh: Floats

    @cached_property
    def items(self) -> dict[str, Floats]:
        charges = self.day.scenario.horizon.hours * self.day.network_price * self.kw
        return {
            "energy": self.pool.price * (self.received_kwh - self.given_kwh),
            "fees": self.day.fee[:, None] * (self.received_kwh + self.given_kwh),
            "network": charges - self.pool.rebate,
        }

    @property
    def gain(self) -> Floats:
        """[members]: against the retailer alone, on the same meter and before network charges."""
        return self.gain_at(*_tariffs(self.day))

    def gain_at(self, buy: Floats, sell: Floats) -> Floats:
        spared = buy * self.received_kwh - sell * self.given_kwh
        return np.asarray((spared - self.items["energy"] - self.items["fees"]).sum(axis=1))


def share(day: MarketDay, kw: Floats, terms: Sharing) -> Allocation:
    kwh, (buy, sell) = day.scenario.horizon.hours * kw, _tariffs(day)
    most, least = buy - day.fee[:, None], sell + day.fee[:, None]
    wanted = _wanted_price(day, terms)
    price = np.array([_price(*own) for own in zip(wanted, kwh.T, most.T, least.T, strict=True)])
    drawn, fed = _offered(day, kw, price)
    traded = _along_trades(day, drawn, fed) if terms.key == "trades" else np.zeros_like(kw)
    all_drawn, all_fed = (drawn + traded.clip(max=0)).sum(axis=0), (fed - traded.clip(min=0)).sum(axis=0)
    shared = np.minimum(all_drawn, all_fed)
    if terms.key == "static":
        if not (shares := _shares(day)).any():
            raise InputError(
                Problem("", "sharing.key", 'is "static", but no agent has a share', "Give each its own")
            )
        shared = np.minimum(drawn, shares * all_fed).sum(axis=0)
    rebate = (day.network_price * kwh).mean(axis=0)
    return allocated(day, kw, terms, Pool(price, all_drawn, all_fed, shared, rebate), traded)


def allocated(day: MarketDay, kw: Floats, terms: Sharing, pool: Pool, traded: Floats) -> Allocation:
    drawn, fed = _offered(day, kw, pool.price)
    bought, sold = np.minimum(-traded.clip(max=0), drawn), np.minimum(traded.clip(min=0), fed)
    received = bought + (drawn - bought) * _part(pool.pool_shared_kwh, pool.pool_drawn_kwh)
    if terms.key == "static":
        received = np.minimum(drawn, _shares(day) * pool.pool_fed_kwh)
    given = sold + (fed - sold) * _part(pool.pool_shared_kwh, pool.pool_fed_kwh)
    return Allocation(day, kw, pool, traded, received + 0.0, given + 0.0)


def _tariffs(day: MarketDay) -> tuple[Floats, Floats]:
    grid = day.scenario.grid
    assert grid
    return day.by_member(agent.sharing_limits(grid) for agent in day.members)


def _shares(day: MarketDay) -> Floats:
    return np.array([[agent.share or 0.0] for agent in day.members])


def _part(part: Floats, whole: Floats) -> Floats:
    return np.asarray(np.divide(part, whole, out=np.zeros(whole.shape), where=whole > 0).clip(0, 1))


def _offered(day: MarketDay, kw: Floats, price: Floats) -> tuple[Floats, Floats]:
    """The kWh that each drew, and fed in, where it takes part at this price."""
    kwh, (buy, sell), fee = day.scenario.horizon.hours * kw, _tariffs(day), day.fee[:, None]
    return (-kwh).clip(min=0) * (price <= buy - fee), kwh.clip(min=0) * (price >= sell + fee)


def _wanted_price(day: MarketDay, terms: Sharing) -> Floats:
    grid, count, sales = day.scenario.grid, day.scenario.horizon.intervals, day.sales
    assert grid
    if not isinstance(terms.price, str):
        return spread(terms.price, count)
    mid = (spread(grid.buy_price, count) + spread(grid.sell_price, count)) / 2
    paid, kw = (np.bincount(sales.interval, weights, count) for weights in (sales.kw * sales.price, sales.kw))
    return np.divide(paid, kw, out=mid, where=(kw > 0) & (terms.price == "market"))


def _price(wanted: float, kwh: Floats, most: Floats, least: Floats) -> float:
    """Of one interval. `most` is what each member would pay, and `least` what it would take."""
    draws, feeds = kwh < 0, kwh > 0
    if (most[draws] >= wanted).all() and (least[feeds] <= wanted).all():
        return wanted
    prices = np.unique(np.r_[wanted, most[draws], least[feeds]])[:, None]
    volume = np.minimum((prices <= most[draws]) @ -kwh[draws], (prices >= least[feeds]) @ kwh[feeds])
    best = prices[volume >= volume.max() * (1 - 1e-12), 0]
    return float(best[np.abs(best - wanted).argmin()])


def _along_trades(day: MarketDay, drawn: Floats, fed: Floats) -> Floats:
    """Each trade is filled as far as the meters at both ends bear out. The stand-in's goes to its members."""
    sales = day.sales
    shape = np.r_[day.parties, sales.seller, sales.buyer].max() + 1, drawn.shape[1]
    kwh, ends = (
        day.scenario.horizon.hours * sales.kw,
        ((sales.seller, sales.interval), (sales.buyer, sales.interval)),
    )

    def summed(where: object, values: Floats) -> Floats:
        np.add.at(total := np.zeros(shape), where, values)  # type: ignore[arg-type]
        return total

    metered = [summed(day.parties, side) for side in (fed, drawn)]
    borne = [_part(own, summed(end, kwh))[end] for own, end in zip(metered, ends, strict=True)]
    sold, bought = (
        _part(summed(end, kwh * np.minimum(*borne)), own)[day.parties]
        for own, end in zip(metered, ends, strict=True)
    )
    return np.asarray(sold * fed - bought * drawn)
