"""What the host expects of a market before it opens, from the meters and the markets before."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from peerwatt.community._files.market import PublicMarket
from peerwatt.community._homes import OVERLOAD
from peerwatt.community._service.clock import Calendar
from peerwatt.community._service.forecast import Hindsight
from peerwatt.community._service.history import History
from peerwatt.protocol._program import Floats, Indices
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._values import spread

_SAFE_SHARE = 0.5
"""Of the time to the deadline, for the rounds. More proves more, and leaves less for a slow day."""
_FIRST_ROUND_S, _REMEMBERED = 1.0, 10


def metered_kw(history: History, id: str, starts: Indices) -> Floats:
    """The network operator's readings have the last word."""
    official = history.read(f"operator/{id}", starts)
    return np.where(np.isnan(official), history.read(f"meter/{id}", starts), official)


@dataclass(frozen=True)
class Outlook:
    expected_kw: dict[str, Floats]
    """What each member would feed in, if it went on as in the last days."""
    error_kw: Floats
    """How far the sum of the meters has been from what was planned for them."""

    @classmethod
    def of(cls, history: History, market: PublicMarket, calendar: Calendar, start: int, now: float) -> Self:
        starts = start + calendar.length * np.arange(market.horizon.intervals)
        past, expected, errors = Hindsight(calendar, starts, min(now, start)), {}, []
        for member in market.members:
            most = member.connection_kw or np.inf
            by_sun, by_clock = metered_kw(history, member.id, np.array([past.by_sun, past.by_clock]))
            by_sun, by_clock = (np.where(abs(kw) <= OVERLOAD * most, kw, np.nan) for kw in (by_sun, by_clock))
            stated, kw = member.idle_injection(market.horizon)[:, 0], past.net(by_sun, by_clock)
            # A figure that varies is the host's own forecast, and a flat one only a rough mean.
            expected[member.id] = stated if kw is None or np.ptp(stated) else kw.clip(-most, most).round(6)
            planned = history.read(f"planned/{member.id}", past.by_sun)
            errors.append(past.recent(by_sun) - np.where(np.isnan(planned), expected[member.id], planned))
        days = (~np.isnan(errors)).any(axis=0).sum(axis=0)
        return cls(
            expected, np.sqrt((np.nansum(errors, axis=0) ** 2).sum(axis=0) / np.maximum(days, 1)).round(6)
        )

    def price(self, market: MarketScenario) -> Floats:
        """The worth of a kWh, by the chance that the members will be short of it."""
        assert market.grid
        count, left = market.horizon.intervals, np.sum([*self.expected_kw.values()], axis=0)
        buy, sell = (spread(price, count) for price in (market.grid.buy_price, market.grid.sell_price))
        width = np.maximum(3**0.5 * self.error_kw, 1e-9)
        return np.asarray((buy + sell) / 2 - (buy - sell) / 2 * np.clip(left / width, -1, 1))


def rounds_within(history: History, seconds: float) -> int:
    """At the pace of the slowest of the last markets."""
    paces = [one.body for one in history.latest("pace", _REMEMBERED)]
    return max(int(_SAFE_SHARE * seconds / max(paces, default=_FIRST_ROUND_S)), 1)
