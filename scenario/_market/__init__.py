"""The peer-to-peer market: its scenario, and what follows from that alone."""

from peerwatt.scenario._market.partners import link_costs, links
from peerwatt.scenario._market.routes import refuse_paying_loops
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.scenario._market.size import refuse_oversized
from peerwatt.schema._wording import listing


def survey(scenario: MarketScenario) -> tuple[dict[str, int], list[str]]:
    refuse_oversized(scenario)
    if scenario.market.partners == "nearest" and scenario.feeder is None:  # Only the host knows the links.
        return {"agents": len(scenario.agent)}, idle_settings(scenario)
    refuse_paying_loops(scenario)
    graph = links(scenario)
    alone = [name for name, partners in graph.items() if not partners and len(graph) > 1]
    notes = [f"these agents have nobody to trade with: {listing(alone)}"] if alone else []
    counts = {"agents": len(graph), "links": sum(map(len, graph.values())) // 2}
    if unkeyed := sum(member.id not in graph for member in scenario.members):
        counts["members with only a meter"] = unkeyed
    return counts, notes + idle_settings(scenario)


def idle_settings(scenario: MarketScenario) -> list[str]:
    market = scenario.market
    if market.penalty is None or market.common_algorithm != "adaptive":
        return idle_pairs(scenario)
    ignored = f'market.penalty is ignored, since "{market.algorithm}" sets its own. "admm" would use it.'
    return [ignored, *idle_pairs(scenario)]


def idle_pairs(scenario: MarketScenario) -> list[str]:
    if not scenario.market.pair:
        return []
    sales = {
        (link.ends[side], link.ends[1 - side])
        for link in link_costs(scenario)
        for side in (0, 1)
        if link.may_sell[side]
    }
    idle = [f"{x.seller} to {x.buyer}" for x in scenario.market.pair if (x.seller, x.buyer) not in sales]
    return [f"market.pair is ignored where no sale is allowed: {listing(idle, 5)}."] * bool(idle)
