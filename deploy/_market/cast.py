"""The participants of a peer-to-peer market, and what each is told. None of it depends on faults or seed."""

from collections.abc import Sequence
from dataclasses import replace

from peerwatt.agents._market.brief import AgentBrief, link_briefs
from peerwatt.agents._market.outside import outside_injection
from peerwatt.agents._market.trace import TRACE
from peerwatt.coordinator._agreement import diameter_bounds
from peerwatt.coordinator._market.proof import floors, proof_terms
from peerwatt.coordinator._market.rules import PublicBrief, market_rules
from peerwatt.coordinator._market.stopping import market_terms
from peerwatt.deploy._market.plugins import check_choices
from peerwatt.netmanager._market.brief import Connection, ManagerBrief
from peerwatt.protocol._market.proof import USUAL_GAP
from peerwatt.protocol._market.trading import DRIFT
from peerwatt.protocol._program import Part
from peerwatt.scenario._market.partners import link_costs
from peerwatt.scenario._market.routes import Routes, refuse_paying_loops
from peerwatt.scenario._market.schema import MANAGER_ID, SUPERVISOR_ID, MarketScenario
from peerwatt.scenario._market.size import refuse_oversized
from peerwatt.schema._errors import InputError, Problem


def cast(scenario: MarketScenario) -> list[Part]:
    if not scenario.sees_devices:
        remedy = "Run it with `peerwatt host`, and with `peerwatt join` for each owner"
        raise InputError(Problem("", "", "this is a community's market, which holds no devices", remedy))
    check_choices(scenario)
    return briefed(scenario)


def traced(parts: Sequence[Part]) -> list[Part]:
    return [
        replace(part, data={**part.data, TRACE: True}) if part.role == "agent" else part for part in parts
    ]


def _minds_drift(scenario: MarketScenario) -> bool:
    """Slow drift holds up only a fine proof on a feeder. Elsewhere, softening for it costs rounds."""
    market = scenario.market
    is_fine = market.stopping == "proof" and market.gap <= USUAL_GAP
    return market.algorithm == DRIFT and not market.penalty_rule and is_fine and bool(scenario.managed_feeder)


def briefed(scenario: MarketScenario) -> list[Part]:
    """In a community's market, each owner then puts its own agent into its brief."""
    refuse_oversized(scenario)
    refuse_paying_loops(scenario)
    limits = Routes(scenario, link_costs(scenario)).price_limits() if scenario.market.has_benefits else {}
    terms, links, feeder = market_terms(scenario), link_briefs(scenario), scenario.managed_feeder
    rules = None if scenario.detection.mode == "off" else market_rules(scenario, terms)
    graph = {id: tuple(link.partner for link in own) for id, own in links.items()}
    diameters, floor = diameter_bounds(graph), floors(scenario)
    proof = proof_terms(scenario, max(diameters.values())[0])
    terms = replace(terms, proof=proof)
    # The manager hears every agent in each round. Without it, news has to cross the partner graph.
    delays = dict.fromkeys(graph, (1, 1)) if feeder else diameters
    managers = (MANAGER_ID,) if feeder else ()
    supervisors = (SUPERVISOR_ID,) if rules and rules.supervisor else ()
    # One judge logs the stationary distribution: the one that sees most.
    chronicler = (*supervisors, *managers, max(graph, key=lambda id: len(graph[id])))[0]
    traders = [agent.id for agent in scenario.agent if agent.trader]

    def part(id: str, role: str, program: str, peers: tuple[str, ...], brief: PublicBrief) -> Part:
        if rules:
            known = tuple(filter({id, *peers}.__contains__, traders))
            brief = brief.changed(detection=rules, traders=known, chronicler=id == chronicler)
            brief = brief.changed(graph=graph) if id == chronicler and id not in graph else brief
            if scenario.detection.detector and (id in supervisors or not supervisors):
                brief = brief.changed(detectors=scenario.detection.detector)
        return Part(id, role, f"{scenario.scheme}/{program}", peers, brief.plain())

    parts = []
    for slot, agent in enumerate(scenario.agent):
        delay, longest = delays[agent.id]
        own = AgentBrief(
            terms=terms,
            horizon=scenario.horizon,
            grid=scenario.grid,
            agent=agent,
            links=links[agent.id],
            delay=delay,
            longest_delay=longest,
            slot=slot,
            floor=floor[agent.id],
        )
        own = own.changed(price_limits=limits[agent.id]) if agent.id in limits else own
        own = own.changed(penalty_rule=rule) if (rule := scenario.market.penalty_rule) else own
        own = own.changed(adaptive_drift=True) if _minds_drift(scenario) else own
        parts.append(part(agent.id, "agent", "agent", (*graph[agent.id], *managers, *supervisors), own))
    if feeder:
        connections = [
            Connection(
                id=agent.id,
                bus=str(agent.bus),
                phase=agent.phase,
                idle=outside_injection(agent, scenario).tolist(),
                partners=list(graph[agent.id]),
            )
            for agent in scenario.agent
        ]
        feeder = feeder.model_copy(update={"loss_price": scenario.loss_price})
        brief = ManagerBrief(terms=terms, feeder=feeder, agents=connections)
        parts.append(part(MANAGER_ID, "network_manager", "manager", (*graph, *supervisors), brief))
    if supervisors:
        parts.append(
            part(SUPERVISOR_ID, "supervisor", "supervisor", (*graph, *managers), PublicBrief(terms=terms))
        )
    return parts
