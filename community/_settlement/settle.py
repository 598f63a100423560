"""Settles one market or a run of days, from their results and the meters."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest

import numpy as np

from peerwatt.community._settlement.books import OPERATOR, BilledDay, RunningCents, known_kw
from peerwatt.community._settlement.claims import Claims, claims_of
from peerwatt.community._settlement.day import MarketDay
from peerwatt.community._settlement.flags import flag
from peerwatt.community._settlement.imbalance import bill_deviations, saved_by_sharing
from peerwatt.community._settlement.markets import Markets
from peerwatt.community._settlement.readings import Readings
from peerwatt.community._settlement.sharing import Allocation, Pool, allocated, share
from peerwatt.community._settlement.steering import make_whole
from peerwatt.outcome._clock import clock
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.billing import Imbalance
from peerwatt.scenario._market.scales import price_scale
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._wording import listing


@dataclass(frozen=True)
class Facts:
    """All that the amounts follow from, besides the markets. A settlement's folder keeps them."""

    metered_kw: Sequence[Floats]
    prices: Imbalance = field(default_factory=Imbalance)
    claims: Claims = field(default_factory=dict)
    stated: Sequence[Mapping[str, Floats]] = ()
    """For a member that settles by itself: each day's columns of the host's statement."""


@dataclass(frozen=True)
class Invoice:
    """One member's, over all the days in which it took part."""

    member: str
    days: Sequence[tuple[BilledDay, int]]
    """Each with the member's row."""

    @cached_property
    def cents(self) -> dict[str, int]:
        items = {item: sum(day.cents[item][row] for day, row in self.days) for item in self.days[0][0].cents}
        return items | {"to_pay": sum(items.values())}

    @cached_property
    def totals(self) -> dict[str, float]:
        return {
            key: sum(float(day.totals[key][row]) for day, row in self.days) for key in self.days[0][0].totals
        }

    @property
    def unread(self) -> int:
        return sum(int(np.isnan(day.metered_kw[row]).sum()) for day, row in self.days)

    @cached_property
    def flag(self) -> str:
        """One who had no agent in the market promised nothing."""
        own = [
            (hours * day.market.scheduled_kw[row], hours * day.metered_kw[row], day.market.network_price[row])
            for day, row in self.days
            if day.market.promised[row] and (hours := day.market.scenario.horizon.hours)
        ]
        if not own:
            return ""
        scheduled, metered, network_price = np.hstack(own)
        return flag(scheduled, metered, network_price, self.typical_price)

    @property
    def typical_price(self) -> float:
        return price_scale(self.days[0][0].market.scenario)

    @cached_property
    def missing(self) -> list[str]:
        """Each stretch of intervals that has no reading."""
        named = []
        for day, row in self.days:
            horizon, missing = day.market.scenario.horizon, np.flatnonzero(np.isnan(day.metered_kw[row]))
            for run in filter(len, np.split(missing, np.flatnonzero(np.diff(missing) > 1) + 1)):
                span = f"interval {run[0]}" if len(run) == 1 else f"intervals {run[0]} to {run[-1]}"
                when = f"from {clock(horizon, int(run[0]))}" if horizon.start else day.market.label
                named.append(f"{span} ({when})")
        return named


@dataclass(frozen=True)
class Settlement:
    days: Sequence[BilledDay]
    facts: Facts
    own: bool
    """Whether it is one member's own working, and so has no books."""

    @cached_property
    def statements(self) -> list[Invoice]:
        rows = defaultdict(list)
        for day in self.days:
            for row, id in enumerate(day.market.ids):
                rows[id].append((day, row))
        return [Invoice(id, days) for id, days in rows.items()]

    @property
    def scenario(self) -> MarketScenario:
        return self.days[0].market.scenario

    @property
    def receipts(self) -> dict[str, int]:
        return {party: sum(day.receipts[party] for day in self.days) for party in self.days[0].receipts}

    @cached_property
    def sharing_would_save(self) -> float | None:
        if self.own or any(day.market.scenario.sharing or not day.market.scenario.grid for day in self.days):
            return None
        return round(sum(map(saved_by_sharing, self.days)), 2) + 0.0


def settle(markets: Markets, facts: Facts) -> Settlement:
    pairs = list(zip(markets.days, facts.metered_kw, strict=True))
    if markets.days[0].scenario.sharing:
        return Settlement(list(_shared(markets, facts)), facts, bool(markets.own))
    return Settlement([bill_deviations(*pair, facts.prices) for pair in pairs], facts, bool(markets.own))


def _allocation(day: MarketDay, metered_kw: Floats, stated: Mapping[str, Floats] | None) -> Allocation:
    kw, terms = known_kw(day, metered_kw), day.scenario.sharing
    assert terms
    if stated is None:
        return share(day, kw, terms)
    return allocated(day, kw, terms, Pool(*(stated[key] for key in Pool._fields)), stated["traded_kwh"][None])


def _shared(markets: Markets, facts: Facts) -> Iterator[BilledDay]:
    days = markets.days
    shared = [_allocation(*own) for own in zip_longest(days, facts.metered_kw, facts.stated)]
    if markets.own:
        tariffs = [[own.agent[0].sharing_limits(own.grid)] for own in markets.own if own.grid]
        gains = [one.gain_at(*one.day.by_member(tariff)) for one, tariff in zip(shared, tariffs, strict=True)]
        steering = [stated["steering"].sum(keepdims=True) for stated in facts.stated]
    else:
        gains = [one.gain for one in shared]
        steering = list(make_whole(days, gains, facts.claims))
    running = defaultdict[str, RunningCents](RunningCents)
    for day, one, metered_kw, gain, levy in zip(days, shared, facts.metered_kw, gains, steering, strict=True):
        items = one.items | {"steering": np.outer(levy, np.arange(one.kw.shape[1])[::-1] == 0)}
        to_pay = np.sum([*items.values()], axis=0)
        cents = {item: running[item].of(day.ids, own.sum(axis=1)) for item, own in items.items()}
        # The whole is rounded to the cent, and the item for energy takes up the others' rounding.
        whole = running["to_pay"].of(day.ids, to_pay.sum(axis=1))
        cents["energy"] = (cents["energy"] + (whole - np.sum([*cents.values()], axis=0))).tolist()
        claimed = np.array([facts.claims.get((day.label, id), 0.0) for id in day.ids])
        energy = {"received_kwh": one.received_kwh, "given_kwh": one.given_kwh}
        totals = {key: own.sum(axis=1) for key, own in energy.items()} | {
            "received_cost": one.received_kwh @ one.pool.price,
            "given_cost": one.given_kwh @ one.pool.price,
            "saving": gain - claimed - levy - items["network"].sum(axis=1),
        }
        columns = energy | one.pool._asdict() | {"traded_kwh": one.traded_kwh, **items, "to_pay": to_pay}
        yield BilledDay(day, metered_kw, cents, {OPERATOR: sum(whole)}, totals, columns)


def measured_claims(markets: Markets, readings: Readings) -> Claims:
    """Of the owners whose devices are known here, and were read. It adds to the readings' notes."""
    scenarios = markets.own or [day.scenario for day in markets.days]
    owned, unread = defaultdict(list), dict[str, None]()
    for day, scenario, metered in zip(markets.days, scenarios, readings.with_devices, strict=True):
        for agent in scenario.members if scenario.sees_devices else ():
            own = metered.get(agent.id)
            if own and not np.isnan([own.kw, *own.devices.values()]).any():
                owned[agent.id].append((day.label, scenario, agent, own))
            elif agent.is_steered:
                unread[agent.id] = None
    if unread:
        readings.notes.append(
            f"on some days the devices of {listing(list(unread), 4)} have no readings of their own, "
            "so what steering cost there is not known, and is not made up"
        )
    return {key: cost for days in owned.values() for key, cost in claims_of(days).items()}
