"""A day as the host fixes it, and each market as a part of that day. Host and members work these out alike.

A day's market lists every member as an agent, and has no stand-in yet. It plans beyond the day.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from peerwatt.community._files.market import PublicMarket
from peerwatt.community._service.clock import DAY, Calendar
from peerwatt.community._service.notices import Call
from peerwatt.protocol._codec import as_json
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._values import Horizon, Section

_S = TypeVar("_S", bound=Section)


def undivided(market: PublicMarket) -> PublicMarket:
    """As it was before the loader put the stand-in in place of the members with only a meter."""
    members, feeder = tuple(market.members), market.feeder
    if feeder and market.meter_only:
        feeder = feeder.model_copy(update={"unsteered": feeder.unsteered[: -len(market.meter_only)]})
    return market.model_copy(update={"agent": members, "meter_only": (), "feeder": feeder, "notes": ()})


def as_data(market: PublicMarket, *, public: bool) -> dict[str, Any]:
    hidden: Any = {"feeder": True, "agent": {"__all__": {"absent_kw"}}} if public else None
    data: dict[str, Any] = as_json(market.model_dump(exclude_defaults=True, exclude=hidden))
    return data


def window(section: _S, day: Horizon, begin: int, count: int) -> _S:
    """With each series cut to so many intervals. One that ends too soon repeats its last day."""
    last_day = np.arange(day.intervals)[-round(DAY / 60 / day.minutes) :]
    places = np.r_[np.arange(day.intervals), np.resize(last_day, begin + count)][begin : begin + count]
    return section.at(places.tolist(), day.intervals)


def horizon_of(call: Call, calendar: Calendar) -> Horizon:
    return Horizon(
        intervals=call.count + call.ahead,
        fixed_intervals=call.count if call.ahead else None,
        minutes=calendar.length / 60,
        start=calendar.moment(call.start).isoformat(),
        timezone=str(calendar.zone),
    )


def market_of(
    day: PublicMarket, call: Call, calendar: Calendar, expected_kw: Mapping[str, Floats] | None = None
) -> PublicMarket:
    """`expected_kw` is what the host expects each member to feed in, which only the host knows."""
    horizon = horizon_of(call, calendar)
    market, members = window(day, day.horizon, call.offset, horizon.intervals), []
    for member in (one for one in market.agent if one.id in call.members):
        own: dict[str, Any] = {"public_key": call.entered.get(member.id)}
        if member.partners is not None:
            own["partners"] = tuple(filter(call.entered.__contains__, member.partners))
        if expected_kw and member.id in expected_kw:
            own |= {"absent_kw": 0.0, "expected_kw": tuple((0.0 - expected_kw[member.id]).tolist())}
        members.append(member.model_copy(update=own))
    assert market.sharing
    sharing = market.sharing.model_copy(update={"error_kw": tuple(call.error_kw)} if call.error_kw else {})
    pairs = tuple(pair for pair in market.market.reputation if call.entered.keys() >= {*pair.between})
    rules = market.market.model_copy(update={"reputation": pairs, "deadline_round": call.deadline_round})
    changes = {"horizon": horizon, "agent": tuple(members), "sharing": sharing, "market": rules}
    return market.model_copy(update=changes).with_stand_in()


def without_look_ahead(day: MarketScenario) -> MarketScenario:
    fixed = day.fixed
    return fixed.model_copy(update={"horizon": fixed.horizon.model_copy(update={"fixed_intervals": None})})
