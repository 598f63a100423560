"""A member's money: what a kWh is worth now, what steering has cost, and what the host has billed."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import date, timedelta
from typing import Any

import numpy as np

from peerwatt.community._service.clock import DAY, Calendar
from peerwatt.community._service.days import without_look_ahead
from peerwatt.community._service.history import History
from peerwatt.community._service.member.owner import Owner
from peerwatt.community._settlement.claims import claims_of
from peerwatt.community._settlement.meters import Metered
from peerwatt.protocol._program import Floats, Indices
from peerwatt.schema._errors import InputError
from peerwatt.schema._values import spread


def prices(owner: Owner, history: History, now: float) -> tuple[Indices, Floats]:
    """From today's first interval on, as far as is known. With no market, they are the retailer's."""
    calendar, today = owner.calendar, owner.calendar.day_of(now)
    first, tariffs = int(calendar.intervals(today)[0]), dict[int, tuple[float, float, float]]()
    for day in (today - timedelta(1), today, today + timedelta(1)):
        with suppress(InputError):
            needs_host = owner.rules.tabled() or history.get("day", day.isoformat())
            own, begin = (owner.on if needs_host else owner.alone_on)(day), int(calendar.intervals(day)[0])
            tariff, count = own.agent[0].tariff(own.grid), own.horizon.intervals
            assert tariff
            pairs = zip(spread(tariff.sell_price, count), spread(tariff.buy_price, count), strict=True)
            fee = own.market.trade_fee
            tariffs |= {begin + at * calendar.length: (*pair, fee) for at, pair in enumerate(pairs)}
    worth = {start: buy for start, (_, buy, _) in tariffs.items() if start >= first}
    for paper in history.between("outcome", first - 2 * DAY, np.inf):
        charges = (history.get("network", paper.key) or {}).get("price", [])
        for at, price in enumerate(paper.body.get("price", ())):
            if (start := paper.body["start"] + at * calendar.length) in worth:
                sell, buy, fee = tariffs[start]
                worth[start] = min(max(price + fee, sell), buy) - sum(charges[at : at + 1])
    return np.array(sorted(worth), dtype=int), np.array([worth[start] for start in sorted(worth)]).round(5)


def claim(owner: Owner, history: History, today: date) -> None:
    """Works out what steering has cost on each day that is over, in this month and the last."""
    steered = {name: device for name, _, device in owner.agent.devices() if device.is_steered}
    first = (today.replace(day=1) - timedelta(1)).replace(day=1) if today.day <= 7 else today.replace(day=1)
    days, traded = [], False
    for day in (first + timedelta(number) for number in range((today - first).days) if steered):
        starts = owner.calendar.intervals(day)
        traded = traded or any(
            not one.body.get("failure") for one in history.between("plan", starts[0], starts[-1] + 1)
        )
        kw = {name: owner.meters.injection(name, device, starts) for name, device in steered.items()}
        metered = Metered(owner.meters.net(starts), kw, owner.calendar.length / 60)
        if traded and not np.isnan([metered.kw, *kw.values()]).any():
            with suppress(InputError):
                own = without_look_ahead(owner.on(day))
                days.append((day.isoformat(), own, own.agent[0], metered))
    claims = claims_of(days)
    midnights = [owner.calendar.intervals(date.fromisoformat(label))[0] for label, _ in claims]
    history.record("claim", midnights, np.round([*claims.values()], 6))


def doubts(history: History, calendar: Calendar, statement: dict[str, Any]) -> Iterator[str]:
    """The days on which the host has billed by other readings than the home's own."""
    for label, day in statement["days"].items():
        own = history.read("meter", calendar.intervals(date.fromisoformat(label)))
        billed = np.array(day["metered_kw"], dtype=float)
        apart = np.nansum(np.abs(np.where(billed == 0, np.nan, billed) - own))
        if apart > 0.05 * np.nansum(np.abs(own)) + 0.01:
            yield label
