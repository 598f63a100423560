"""What a traded kWh costs on each link, besides its price."""

from dataclasses import dataclass

import numpy as np

from peerwatt.scenario._market import Agent, MarketScenario
from peerwatt.scenario._partners import links
from peerwatt.scenario._paths import path_sums

_MOST_OF_FEE = 0.4
"""Under a half, so that two links at the largest discount still cost more than one with none."""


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
        return 2 * self.fee + sum(self.own)


def link_costs(scenario: MarketScenario) -> list[LinkCost]:
    """Every link once, its ends in the scenario's order."""
    market, agents = scenario.market, scenario.agent
    order = {agent.id: position for position, agent in enumerate(agents)}
    pairs = [
        (agents[order[one]], agents[order[other]])
        for one, partners in links(scenario).items()
        for other in partners
        if order[one] < order[other]
    ]
    distance = unavailability = np.zeros(len(pairs))
    if scenario.feeder and pairs and (market.distance_fee or market.interruption_cost):
        distance, unavailability = path_sums(scenario.feeder, [(str(a.bus), str(b.bus)) for a, b in pairs])
    fees = (market.trade_fee + market.distance_fee * distance).tolist()
    risks = (market.interruption_cost * unavailability).tolist()
    index = {frozenset(pair.between): pair.index for pair in market.reputation}
    benefits = [_benefit(scenario, a, b, index.get(frozenset((a.id, b.id)), 0.0)) for a, b in pairs]
    return [
        LinkCost(
            (a.id, b.id),
            fee,
            (a.reliability_weight * risk - benefit, b.reliability_weight * risk - benefit),
            (_may_sell(a, b), _may_sell(b, a)),
        )
        for (a, b), fee, risk, benefit in zip(pairs, fees, risks, benefits, strict=True)
    ]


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
