"""What a traded kWh costs on each link, besides its price."""

from dataclasses import dataclass

import numpy as np

from peerwatt.scenario._market import Agent, MarketScenario
from peerwatt.scenario._partners import links
from peerwatt.scenario._paths import path_sums


@dataclass(frozen=True)
class LinkCost:
    """Per kWh, whichever way it flows. Pairs of figures follow the order of `ends`."""

    ends: tuple[str, str]
    fee: float
    """The flat fee and the distance fee, which each end pays."""
    own: tuple[float, float]
    """Each end's reliability cost, which is no payment."""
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
    return [
        LinkCost(
            (a.id, b.id),
            fee,
            (a.reliability_weight * risk, b.reliability_weight * risk),
            (_may_sell(a, b), _may_sell(b, a)),
        )
        for (a, b), fee, risk in zip(pairs, fees, risks, strict=True)
    ]


def _may_sell(seller: Agent, buyer: Agent) -> bool:
    return seller.role != "consumer" and buyer.role != "producer"
