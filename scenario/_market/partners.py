"""Who may trade with whom, and what a traded kWh costs on each link besides its price.

`market.partners` proposes the links. One stands only if both ends' own `partners` lists allow it, and if a
trade is possible on it: two producers, or two consumers, have no link.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np

from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.billing import STAND_IN
from peerwatt.scenario._market.paths import nearest, path_sums
from peerwatt.scenario._market.schema import Agent, MarketScenario
from peerwatt.schema._values import spread

_Proposals: TypeAlias = Sequence[Iterable[int]]
"""For each agent, the positions of those proposed to it. It is symmetric, and may hold the agent itself."""
_MOST_OF_FEE = 0.4
"""Under a half, so that two links at the largest discount still cost more than one with none."""


def links(scenario: MarketScenario) -> dict[str, tuple[str, ...]]:
    """Each agent's partners, in the scenario's order. All have an entry, and the graph is symmetric."""
    members = tuple(agent for agent in scenario.agent if not scenario.stands_in(agent))
    if len(members) == len(scenario.agent):
        return _among_members(scenario)
    graph = _among_members(scenario.model_copy(update={"agent": members})) if members else {}
    apart = {agent.id for agent in scenario.agent if agent.partners == ()}
    linked = () if STAND_IN in apart else tuple(id for id in graph if id not in apart)
    return {id: (*own, STAND_IN) if id in linked else own for id, own in graph.items()} | {STAND_IN: linked}


def _among_members(scenario: MarketScenario) -> dict[str, tuple[str, ...]]:
    agents = scenario.agent
    position = {agent.id: at for at, agent in enumerate(agents)}
    lists = [
        None if agent.partners is None else {position[name] for name in agent.partners} for agent in agents
    ]
    proposals = _GRAPHS[scenario.market.partners](scenario)

    def allows(one: int, other: int) -> bool:
        return (allowed := lists[one]) is None or other in allowed

    return {
        agent.id: tuple(
            agents[other].id
            for other in proposals[at]
            if other != at and allows(at, other) and allows(other, at) and _may_trade(agent, agents[other])
        )
        for at, agent in enumerate(agents)
    }


def _may_trade(one: Agent, other: Agent) -> bool:
    return one.role is None or one.role != other.role


def _counterparts(agents: Sequence[Agent]) -> dict[str | None, list[int]]:
    """For each role, those whom it can trade with."""
    return {
        role: [at for at, agent in enumerate(agents) if role is None or agent.role != role]
        for role in {agent.role for agent in agents}
    }


def _all(scenario: MarketScenario) -> _Proposals:
    """Agents with lists are reached through those, so that a sparse market costs no more than its links."""
    agents = scenario.agent
    listed = _listed(scenario)
    unlisted = {
        role: {at for at in group if agents[at].partners is None}
        for role, group in _counterparts(agents).items()
    }
    return [
        sorted(unlisted[agent.role].union(listed[at])) if agent.partners is None else listed[at]
        for at, agent in enumerate(agents)
    ]


def _listed(scenario: MarketScenario) -> _Proposals:
    position = {agent.id: at for at, agent in enumerate(scenario.agent)}
    return _both_ways([[position[name] for name in agent.partners or ()] for agent in scenario.agent])


def _communities(scenario: MarketScenario) -> _Proposals:
    members: dict[str | None, list[int]] = defaultdict(list)
    for at, agent in enumerate(scenario.agent):
        members[agent.community].append(at)
    return [members[agent.community] for agent in scenario.agent]


def _nearest(scenario: MarketScenario) -> _Proposals:
    """Each agent picks the nearest of those whom it may trade with. A link needs only one end's pick."""
    agents, count = scenario.agent, scenario.market.nearest
    assert scenario.feeder is not None
    lists = [None if agent.partners is None else set(agent.partners) for agent in agents]

    def wanted(one: int, other: int) -> bool:
        ends = ((lists[one], agents[other].id), (lists[other], agents[one].id))
        return _may_trade(agents[one], agents[other]) and all(
            own is None or name in own for own, name in ends
        )

    depth = count
    while True:
        ranked = nearest(scenario.feeder, [agent.bus or "" for agent in agents], depth)
        picks = [list(islice(filter(partial(wanted, at), row), count)) for at, row in enumerate(ranked)]
        if depth >= len(agents) or all(len(picked) == count for picked in picks):
            return _both_ways(picks)
        depth *= 8


def _both_ways(picks: Sequence[Sequence[int]]) -> _Proposals:
    partners = [set(picked) for picked in picks]
    for one, picked in enumerate(picks):
        for other in picked:
            partners[other].add(one)
    return [sorted(each) for each in partners]


_GRAPHS: dict[str, Callable[[MarketScenario], _Proposals]] = {
    "all": _all,
    # Every agent has a role there, and roles alone make the graph.
    "producers_consumers": _all,
    "nearest": _nearest,
    "communities": _communities,
    "listed": _listed,
}


class Way(NamedTuple):
    """What preferences add to a kWh that flows one way on a link: [intervals] for seller and buyer."""

    fees: tuple[Floats, Floats]
    own: tuple[Floats, Floats]

    def borne(self, *, buying: bool) -> Floats:
        return self.fees[buying] + self.own[buying]


@dataclass(frozen=True)
class LinkCost:
    """Per kWh, whichever way it flows. Pairs of figures follow the order of `ends`."""

    ends: tuple[str, str]
    fee: float
    """The flat fee and the distance fee, which each end pays."""
    own: tuple[float, float]
    """Each end's reliability cost less its reputation benefit. Neither is a payment."""
    may_sell: tuple[bool, bool]

    @property
    def total(self) -> float:
        """Without preferences."""
        return 2 * self.fee + sum(self.own)

    def total_when(self, seller: int) -> float | Floats:
        """What both ends bear while the one at this position sells."""
        return self.total


@dataclass(frozen=True, eq=False)
class PreferredLink(LinkCost):
    """A link with further costs, which depend on the direction and the time."""

    ways: tuple[Way, Way]
    """While the first end sells, and while the second does."""

    def total_when(self, seller: int) -> float | Floats:
        return self.total + self.ways[seller].borne(buying=False) + self.ways[seller].borne(buying=True)

    def further(self, side: int) -> tuple[Floats, Floats]:
        """What this end bears on a kWh that it sells, and on one that it buys."""
        return self.ways[side].borne(buying=False), self.ways[1 - side].borne(buying=True)


def own_fees(scenario: MarketScenario) -> dict[str, Floats]:
    """[2, intervals]: each agent's fee on what it sells, and on what it buys."""
    intervals = scenario.horizon.intervals
    listed = {
        one.agent: np.array([spread(one.sell_fee, intervals), spread(one.buy_fee, intervals)])
        for one in scenario.market.fee
    }
    return dict.fromkeys((agent.id for agent in scenario.agent), np.zeros((2, intervals))) | listed


def _with_preferences(scenario: MarketScenario, plain: Iterable[LinkCost]) -> Iterator[LinkCost]:
    """A link on which they all come to nothing stays plain, so that any agent can trade on it."""
    fees, nothing = own_fees(scenario), np.zeros(scenario.horizon.intervals)
    pairs = {(one.seller, one.buyer): one for one in scenario.market.pair}

    def way(seller: str, buyer: str, *, allowed: bool) -> Way:
        own = nothing, nothing
        if allowed and (pair := pairs.get((seller, buyer))):
            cost = spread(pair.cost, len(nothing))
            own = pair.seller_share * cost, (1 - pair.seller_share) * cost
        return Way((fees[seller][0], fees[buyer][1]) if allowed else (nothing, nothing), own)

    for link in plain:
        ways = way(*link.ends, allowed=link.may_sell[0]), way(*link.ends[::-1], allowed=link.may_sell[1])
        yield PreferredLink(link.ends, link.fee, link.own, link.may_sell, ways) if np.any(ways) else link


def is_pool(scenario: MarketScenario) -> bool:
    """Whether everyone may trade with everyone on the same terms, so that the links need not be listed.

    Agents may have fees of their own, unless a negative one could make a middleman pay.
    """
    market = scenario.market
    unequal = (
        market.distance_fee or market.interruption_cost or (market.reputation_benefit and market.reputation)
    )
    free = all(agent.partners is None and agent.role is None for agent in scenario.agent)
    return market.partners == "all" and free and not (unequal or market.pair or market.has_benefits)


def link_costs(scenario: MarketScenario, among: Iterable[Iterable[str]] | None = None) -> list[LinkCost]:
    """Every link once, its ends in the scenario's order. In a pool, only those `among` these pairs."""
    market, agents = scenario.market, scenario.agent
    order = {agent.id: position for position, agent in enumerate(agents)}
    if among is None or not is_pool(scenario):
        among = (
            (one, other) for one, own in links(scenario).items() for other in own if order[one] < order[other]
        )
    ends = sorted({tuple(sorted(order[id] for id in pair)) for pair in among})
    pairs = [(agents[one], agents[other]) for one, other in ends if one != other]
    distance = unavailability = np.zeros(len(pairs))
    if scenario.feeder and pairs and (market.distance_fee or market.interruption_cost):
        distance, unavailability = path_sums(scenario.feeder, [(str(a.bus), str(b.bus)) for a, b in pairs])
    fees = (market.trade_fee + market.distance_fee * distance).tolist()
    risks = (market.interruption_cost * unavailability).tolist()
    index = {frozenset(pair.between): pair.index for pair in market.reputation}
    benefits = [_benefit(scenario, a, b, index.get(frozenset((a.id, b.id)), 0.0)) for a, b in pairs]
    plain = [
        LinkCost(
            (a.id, b.id),
            fee,
            (a.reliability_weight * risk - benefit, b.reliability_weight * risk - benefit),
            (_may_sell(a, b), _may_sell(b, a)),
        )
        for (a, b), fee, risk, benefit in zip(pairs, fees, risks, benefits, strict=True)
    ]
    return list(_with_preferences(scenario, plain)) if market.has_preferences else plain


def cannot_resell(scenario: MarketScenario, agent: Agent) -> bool:
    """Whether all that it sells comes from its own devices, or all that it buys goes into them."""
    return agent.role is not None and (agent.trader is not None or scenario.grid is None)


def _benefit(scenario: MarketScenario, one: Agent, other: Agent, index: float) -> float:
    """What reputation takes off each end's cost of a kWh: c · σ, capped if an end could resell."""
    benefit = scenario.market.reputation_benefit * index
    if cannot_resell(scenario, one) and cannot_resell(scenario, other):
        return benefit
    return min(benefit, _MOST_OF_FEE * scenario.market.trade_fee)


def _may_sell(seller: Agent, buyer: Agent) -> bool:
    return seller.role != "consumer" and buyer.role != "producer"
