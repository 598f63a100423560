"""Starts a market from where the last one's look-ahead left the trades, the prices and the feeder."""

from typing import Any

from peerwatt.community._files.market import PublicMarket
from peerwatt.deploy._market.cast import briefed
from peerwatt.deploy._market.warm import Memory
from peerwatt.outcome._market.clearing import Clearing
from peerwatt.protocol._program import Part


def memory_of(clearing: Clearing, start: int) -> dict[str, Any]:
    return {
        "start": start,
        "intervals": clearing.scenario.horizon.intervals,
        "trades": [[*trade.link.ends, trade.kw, trade.price] for trade in clearing.trades],
        "agents": {one.agent.id: [one.injection, one.network_price] for one in clearing.accounts},
    }


def warmly_briefed(memory: dict[str, Any] | None, start: int, market: PublicMarket) -> list[Part]:
    parts, length = briefed(market), round(60 * market.horizon.minutes)
    if memory is None or not 0 <= (passed := (start - memory["start"]) // length) < memory["intervals"]:
        return parts
    known = Memory.of_trades(memory["trades"], memory["agents"], market.market.trade_fee)
    return known.later(passed, market.horizon).priced(market).handed_to(parts)
