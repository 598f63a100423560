"""Which method the network manager prices the limits by."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from peerwatt.netmanager._market.block import AdmmBlock
from peerwatt.netmanager._market.prices import BusPrices
from peerwatt.netmanager._market.projection import LinearProjection
from peerwatt.protocol._market import terms_of
from peerwatt.protocol._program import Flags, Floats
from peerwatt.scenario._market.schema import MarketFeeder


class Pricing(Protocol):
    """Arrays are [agents, intervals, 2]. An agent that is not `active` is counted as it is, and not moved."""

    price: Floats
    penalty: Floats
    target: Floats
    bus_prices: BusPrices

    def step(self, injections: Floats, active: Flags) -> None: ...

    def holds(self, injections: Floats) -> bool:
        """Whether the market may close on the injections of the last step."""


@runtime_checkable
class _Relaxed(Protocol):
    def inexact(self) -> list[int]: ...


def pricing(data: Mapping[str, Any]) -> Pricing:
    terms, feeder = terms_of(data), MarketFeeder.model_validate(data["feeder"])
    bus = np.array([feeder.network.index[agent["bus"]] for agent in data["agents"]])
    if feeder.model == "dual_ascent":
        from peerwatt.netmanager._market.dual_ascent import DualAscent

        return DualAscent(feeder, terms, bus)
    block: AdmmBlock
    if feeder.model == "conic":
        from peerwatt.netmanager._market.conic import ConicBlock  # It imports cvxpy.

        block = ConicBlock(feeder, terms, bus)
    else:
        block = AdmmBlock(LinearProjection(feeder, terms.intervals), terms, bus, len(feeder.network.buses))
    if terms.warm:
        agents, free = data["agents"], np.zeros((terms.intervals, 2))
        targets = np.array([agent.get("target", agent["idle"]) for agent in agents])
        block.resume(targets, np.array([agent.get("price", free) for agent in agents]))
    return block


def inexact_intervals(method: Pricing) -> list[int]:
    """Where the method rests on a relaxation that is not exact."""
    return method.inexact() if isinstance(method, _Relaxed) else []
