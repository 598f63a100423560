"""What an agent's own problem answers: a plan for each round, and a bound for the proof."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from peerwatt.agents._market.brief import Dispatch
from peerwatt.agents._market.links import Links
from peerwatt.protocol._market.trading import NetworkAnswer
from peerwatt.protocol._program import Floats


@dataclass(frozen=True)
class Plan:
    marginal: Floats
    """[intervals], or [links, intervals] for an agent whose costs are per trade."""
    injection: Floats
    """[intervals, 2]: kW and kvar."""
    describe: Callable[[], Dispatch]
    """The plan in full, for the agent's own output."""
    cost: Callable[[], float]
    """Of its devices."""
    retail_kw: Floats
    """What it means to buy from the retailer."""
    possible: bool = True
    """False while it mixes modes, as a store does that charges and discharges at once."""

    @property
    def mean_marginal(self) -> Floats:
        """[intervals]: over its links."""
        rows = np.atleast_2d(self.marginal)
        return np.asarray(rows.mean(axis=0)) if len(rows) else np.zeros(len(self.injection))


@dataclass(frozen=True)
class Prices:
    """The proof's prices, as one agent sees them."""

    own: Floats
    per_trade: Floats
    """[links, intervals]: for a trader, each link's price net of its own cost of the link."""
    network: Floats


@dataclass(frozen=True)
class Bound:
    """An agent's costs as a price-taker at the proof's prices."""

    least: float
    any_modes: float
    """No plan costs less, whatever its stores' modes."""
    alone: float | None
    """The same with no peers. None if it cannot do without."""
    cost: Callable[[Plan, Floats], float]
    """That of a plan with these trades."""


class LocalProblem(Protocol):
    @property
    def has_modes(self) -> bool:
        """Whether it holds a store to charging or discharging."""

    def solve(self, links: Links, network: NetworkAnswer, accuracy: float) -> Plan: ...

    def separate_modes(self) -> bool:
        """Forbids what the last plan did that no real device can. Says whether there was any such thing."""

    def needs_turns(self) -> bool:
        """Whether the last plan mixed the modes of a meter or a charger in many intervals."""

    def better_modes(self) -> bool:
        """Takes other modes if they gain enough. Says whether it did."""

    def bound(self) -> Callable[[Prices], Bound]:
        """For its modes and partners as they are now, whenever it is worked out."""

    def most_sold(self, weights: Floats) -> float:
        """The most that its weighted sales could come to, at any cost. It has no retailer."""

    def alone(self, network_price: Floats) -> Dispatch | None:
        """The best plan with no peers at these network prices, if there is one. No solve may follow."""
