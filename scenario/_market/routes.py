"""What follows from preferences once power may be passed on from one agent to the next.

In each interval the links are a directed graph, weighted by what a kWh costs on them. The retailer is one
more node, unless the meters keep agents from passing its power on. A loop of negative cost would make the
market's cost fall without end, so it is refused.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from peerwatt.protocol._program import Floats, Indices
from peerwatt.scenario._market.partners import LinkCost, link_costs
from peerwatt.scenario._market.scales import price_scale
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._values import spread
from peerwatt.schema._wording import show

_ROUNDING = 1e-13
"""Of the price scale. Costs that were meant to cancel round a loop may miss zero by this much."""
_MOST_SOURCES = 64
"""More find the longest route of a larger market more surely, and take longer before it starts."""


def refuse_paying_loops(scenario: MarketScenario) -> None:
    """It is no rule of the scenario, as the links' costs need all of it, and change with the days."""
    if scenario.market.has_benefits:
        Routes(scenario, link_costs(scenario)).refuse_paying_loops()


class Routes:
    """Arrays of costs are [arcs, intervals], and arrays of prices [nodes, intervals]."""

    def __init__(self, scenario: MarketScenario, links: Sequence[LinkCost]) -> None:
        self._scenario, intervals = scenario, scenario.horizon.intervals
        self._ids = [agent.id for agent in scenario.agent]
        self._retailer, self._rounding = len(self._ids), _ROUNDING * price_scale(scenario)
        node = {id: at for at, id in enumerate(self._ids)}
        arcs = [
            (node[link.ends[side]], node[link.ends[1 - side]], link.total_when(side) + np.zeros(intervals))
            for link in links
            for side in (0, 1)
            if link.may_sell[side]
        ]
        self._among_peers = len(arcs)
        arcs += self._with_the_retailer()
        self._seller, self._buyer = np.array([arc[:2] for arc in arcs], dtype=np.intp).reshape(-1, 2).T
        self._cost = np.array([arc[2] for arc in arcs]).reshape(-1, intervals)

    def _with_the_retailer(self) -> Iterator[tuple[int, int, Floats]]:
        scenario, intervals = self._scenario, self._scenario.horizon.intervals
        if scenario.grid and not scenario.metered:
            for at, agent in enumerate(scenario.agent):
                if not agent.trader:
                    yield self._retailer, at, spread(scenario.grid.buy_price, intervals)
                    yield at, self._retailer, -spread(scenario.grid.sell_price, intervals)

    @property
    def rewarded(self) -> bool:
        """Whether some trade costs less than nothing."""
        return bool((self._cost[: self._among_peers] < 0).any())

    def refuse_paying_loops(self) -> None:
        for interval in np.flatnonzero((self._cost[: self._among_peers] < 0).any(axis=0)):
            if loop := self._paying_loop(self._cost[:, interval]):
                names = [*map(show, self._ids), "the retailer"]
                route = " → ".join(names[at] for at in (*self._seller[loop], self._seller[loop[0]]))
                gain = -self._cost[loop, interval].sum()
                message = f"trading round the loop {route} would pay {gain:.4g} a kWh in interval {interval}"
                key = "market.pair" if self._scenario.market.pair else "market.fee"
                remedy = "Raise a cost or a fee on that loop, or remove one of its links"
                raise InputError(Problem("", key, f"{message}, without end", remedy))

    def _paying_loop(self, cost: Floats) -> list[int]:
        """Its arcs in order, by Bellman and Ford: prices go on falling only where such a loop feeds them."""
        nodes = self._retailer + 1
        price, via = np.zeros(nodes), np.zeros(nodes, dtype=np.intp)
        for _ in range(nodes + 1):
            offered = price[self._seller] + cost
            better = np.flatnonzero(offered < price[self._buyer] - self._rounding)
            if not len(better):
                return []
            better = better[np.argsort(offered[better], kind="stable")]
            buyers, first = np.unique(self._buyer[better], return_index=True)
            price[buyers], via[buyers] = offered[better[first]], better[first]
        back = [int(via[buyers[0]])]
        while (arc := int(via[self._seller[back[-1]]])) not in back:
            back.append(arc)
        return back[back.index(arc) :][::-1]

    @cached_property
    def most_hops(self) -> int:
        """The most links that the cheapest route from one agent to another takes."""
        peers, hops = slice(self._among_peers), 0
        cost = np.unique(self._cost[peers], axis=1)
        for source in range(0, len(self._ids), -(-len(self._ids) // _MOST_SOURCES)):
            hops = max(hops, self._cheapest(source, self._seller[peers], self._buyer[peers], cost)[1])
        return hops

    def price_limits(self) -> dict[str, list[list[float]]]:
        """The least and the most that a kWh can be worth to each agent, where the tariff no longer says it.

        One that is rewarded for selling to a peer could pass a kWh on to the retailer through that peer.
        """
        if len(self._cost) == self._among_peers or not self.rewarded:
            return {}
        most = self._cheapest(self._retailer, self._seller, self._buyer, self._cost)[0]
        least = -self._cheapest(self._retailer, self._buyer, self._seller, self._cost)[0]
        owners = (at for at, agent in enumerate(self._scenario.agent) if not agent.trader)
        return {self._ids[at]: [least[at].tolist(), most[at].tolist()] for at in owners}

    def _cheapest(self, source: int, tails: Indices, heads: Indices, cost: Floats) -> tuple[Floats, int]:
        """What it costs to reach each node, and the most arcs that this takes."""
        price = np.full((self._retailer + 1, cost.shape[1]), np.inf)
        price[source], order = 0.0, np.argsort(heads, kind="stable")
        reached, firsts = np.unique(heads[order], return_index=True)
        tails, cost, hops = tails[order], cost[order], 0
        while len(tails) and hops <= self._retailer:
            offered = np.minimum.reduceat(price[tails] + cost, firsts)
            if not (offered < price[reached] - self._rounding).any():
                break
            price[reached], hops = np.minimum(price[reached], offered), hops + 1
        return price, hops
