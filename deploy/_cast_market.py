"""The participants of a peer-to-peer market, and what each of them is told."""

from dataclasses import asdict
from typing import Any

import numpy as np

from peerwatt.deploy._cast_detection import with_detection
from peerwatt.protocol._agreement import diameter_bounds
from peerwatt.protocol._market import Terms
from peerwatt.protocol._program import Part
from peerwatt.scenario._market.partners import link_costs
from peerwatt.scenario._market.scales import is_glut, power_scale, price_scale
from peerwatt.scenario._market.schema import MANAGER_ID, MarketFeeder, MarketScenario
from peerwatt.schema._values import spread


def cast(scenario: MarketScenario) -> list[Part]:
    terms, links, feeder = asdict(market_terms(scenario)), _links(scenario), scenario.managed_feeder
    graph = {agent: [link["partner"] for link in own] for agent, own in links.items()}
    # The manager hears every agent in each round. Without it, news has to cross the partner graph.
    delays = dict.fromkeys(graph, (1, 1)) if feeder else diameter_bounds(graph)
    shared = {
        "terms": terms,
        "horizon": scenario.horizon.model_dump(mode="json"),
        "grid": scenario.grid and scenario.grid.model_dump(mode="json"),
    }
    parts = [
        Part(
            agent.id,
            "agent",
            "peerwatt.agents._market.program:agent",
            (*graph[agent.id], *([MANAGER_ID] if feeder else [])),
            {
                **shared,
                "agent": agent.model_dump(mode="json", exclude_defaults=True, exclude={"partners"}),
                "links": links[agent.id],
                "delay": delays[agent.id][0],
                "longest_delay": delays[agent.id][1],
            },
        )
        for agent in scenario.agent
    ]
    return with_detection(scenario, [*parts, _manager(scenario, feeder, terms)] if feeder else parts, graph)


def market_terms(scenario: MarketScenario) -> Terms:
    market, grid, feeder = scenario.market, scenario.grid, scenario.managed_feeder
    intervals, price = scenario.horizon.intervals, price_scale(scenario)
    start = np.full(intervals, price)
    if grid:
        start = (spread(grid.buy_price, intervals) + spread(grid.sell_price, intervals)) / 2
    # Resale takes a third party, and a fee on each trade rules it out as well as a tie-break does.
    resale_possible = len(scenario.agent) + bool(grid) > 2 and any(a.role is None for a in scenario.agent)
    flat = max(market.tie_break * price, 2 * market.trade_fee)
    everyone = market.partners == "all" and all(agent.partners is None for agent in scenario.agent)
    # A price gap costs little among many direct trades, and adds up along chains or among few.
    finer = (1 if everyone and len(scenario.agent) > 20 else 4) * (10 if is_glut(scenario) else 1)
    return Terms(
        intervals=intervals,
        power_scale=power_scale(scenario),
        price_scale=price,
        start_price=start.tolist(),
        tolerance=market.tolerance,
        price_tolerance=market.price_tolerance / finer,
        # Resale through a third party leaves the flat cost spread over the six ends of three links.
        most_price_gap=flat / 7 if everyone and resale_possible else None,
        tie_break=max(market.tie_break * price - 2 * market.trade_fee, 0) * resale_possible,
        algorithm=market.algorithm,
        penalty=market.penalty,
        max_rounds=market.max_rounds,
        manager=MANAGER_ID if feeder else None,
        reactive=bool(feeder and feeder.reactive_support),
        change_tolerance=market.change_tolerance if market.stopping == "change" else None,
    )


def _links(scenario: MarketScenario) -> dict[str, list[dict[str, Any]]]:
    links: dict[str, list[dict[str, Any]]] = {agent.id: [] for agent in scenario.agent}
    traders = {agent.id for agent in scenario.agent if agent.trader}
    for link in link_costs(scenario):
        for side, end in enumerate(link.ends):
            links[end].append(
                {
                    "partner": link.ends[1 - side],
                    "cost": link.fee + link.own[side],
                    "may_sell": link.may_sell[side],
                    "may_buy": link.may_sell[1 - side],
                    "retail": traders.isdisjoint(link.ends),
                }
            )
    return links


def _manager(scenario: MarketScenario, feeder: MarketFeeder, terms: dict[str, Any]) -> Part:
    agents = [
        {"id": agent.id, "bus": agent.bus, "idle": agent.idle_injection(scenario.horizon).tolist()}
        for agent in scenario.agent
    ]
    feeder = feeder.model_copy(update={"loss_price": scenario.loss_price})
    data = {"terms": terms, "feeder": feeder.model_dump(mode="json", exclude_defaults=True), "agents": agents}
    peers = tuple(agent.id for agent in scenario.agent)
    return Part(MANAGER_ID, "network_manager", "peerwatt.netmanager._market.program:manager", peers, data)
