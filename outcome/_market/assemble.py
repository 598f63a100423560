"""A market's result, from its participants' outputs: whether it cleared and, if not, why."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from peerwatt.agents._market.brief import AgentOutput
from peerwatt.coordinator._market.settling import allowed_imbalance_kw
from peerwatt.netmanager._powerflow import PowerFlowError
from peerwatt.outcome._market import tables
from peerwatt.outcome._market.accounts import Account, Trade, largest_imbalance
from peerwatt.outcome._market.decisions import Outputs, with_decisions
from peerwatt.outcome._market.ledger import Roll, open_account, roll_call, signed_trades
from peerwatt.outcome._market.physics import FeederState, feeder_state, loss_cost
from peerwatt.outcome._scheme import SIGNATURES, Outcome, Status
from peerwatt.protocol._program import Floats
from peerwatt.protocol._record import RunRecord
from peerwatt.scenario._market.schema import MANAGER_ID, MarketScenario
from peerwatt.schema._wording import listing

_NAMED = 5


def assemble(scenario: MarketScenario, record: RunRecord) -> Outcome:
    outputs = Outputs(scenario, record)
    if record.interrupted:
        return Outcome("interrupted", outputs.rounds, "the run was stopped")
    roll = roll_call(outputs)
    inside = {id: output for id, output in outputs.agents.items() if id not in roll.outside}
    signed = [pair for pair in signed_trades(outputs) if roll.outside.isdisjoint(pair[0].link.ends)]
    trades = [trade for trade, _ in signed]
    parts = _price_parts(scenario, outputs)
    accounts = _accounts(scenario, inside, trades, parts)
    alone = _alone(scenario, inside, accounts, roll)
    state = _feeder_state(scenario, accounts)
    status, reason = judge_run(outputs, roll, accounts, state)

    files = {
        "trades.csv": tables.trades_table(trades),
        "schedule.csv": tables.schedule_table(accounts, inside),
        "devices.csv": tables.devices_table(accounts),
        "bills.csv": tables.bills_table(accounts, alone),
    }
    if state and parts is not None:
        files["network.csv"] = tables.network_table(state, parts)
    links = [{"ends": trade.link.ends, "signatures": signatures} for trade, signatures in signed]
    outcome = Outcome(
        status,
        outputs.rounds,
        reason,
        traded_kwh=scenario.horizon.hours * sum(float(np.abs(trade.kw).sum()) for trade in trades),
        cut_links=roll.cut_links,
        expelled=roll.expelled,
        absent=roll.absent,
        details={"network": _network_details(scenario, state, cleared=status == "converged")},
        warnings=[*_absences(record, roll), *_warnings(scenario, state), *_inexactness(outputs)],
        tables=files,
        documents={SIGNATURES: {"format_version": 1, "links": links}},
    )
    outcome = _with_money(outcome, scenario, accounts, alone) if status == "converged" else outcome
    return with_decisions(outcome, outputs)


def _price_parts(scenario: MarketScenario, outputs: Outputs) -> Floats | None:
    if scenario.feeder is None:
        return None
    if outputs.manager and (prices := outputs.manager.prices):
        return np.array([prices[part] for part in tables.PRICE_PARTS])
    return np.zeros((3, scenario.horizon.intervals, 2, len(scenario.feeder.network.buses)))


def _accounts(
    scenario: MarketScenario, inside: dict[str, AgentOutput], trades: list[Trade], parts: Floats | None
) -> list[Account]:
    accounts = {agent.id: open_account(agent, scenario, inside.get(agent.id)) for agent in scenario.agent}
    for trade in trades:
        for end in trade.link.ends:
            accounts[end].add(trade)
    if scenario.feeder and parts is not None:
        prices = parts.sum(axis=0)
        for account in accounts.values():
            account.network_price = prices[:, :, scenario.feeder.network.index[str(account.agent.bus)]]
    return list(accounts.values())


def _alone(
    scenario: MarketScenario, inside: dict[str, AgentOutput], accounts: list[Account], roll: Roll
) -> dict[str, float]:
    """Each agent's bill with no peers at the same network prices, where it could do without them."""
    totals = {}
    for account in accounts:
        agent = account.agent
        if agent.id in roll.outside:
            totals[agent.id] = account.bill()["total"]
        elif (output := inside.get(agent.id)) and output.alone:
            totals[agent.id] = open_account(agent, scenario, output.changed(plan=output.alone)).bill()[
                "total"
            ]
    return totals


def _feeder_state(scenario: MarketScenario, accounts: list[Account]) -> FeederState | None:
    if scenario.feeder is None:
        return None
    try:
        return feeder_state(scenario.feeder, scenario.horizon.intervals, accounts)
    except PowerFlowError:
        return None


def _network_details(
    scenario: MarketScenario, state: FeederState | None, *, cleared: bool
) -> dict[str, Any] | None:
    if scenario.feeder is None:
        return None
    within_limits = cleared and state is not None and not state.breaches()
    figures = state.figures if state else dict.fromkeys(("min_voltage_pu", "max_voltage_pu", "max_loading"))
    losses = {
        "loss_kwh": state and scenario.horizon.hours * float(state.flow.loss_kw.sum()),
        "loss_cost": state and loss_cost(scenario, state.flow),
    }
    return {"managed": scenario.feeder.manager, "within_limits": within_limits, **figures, **losses}


def _inexactness(outputs: Outputs) -> list[str]:
    if not (intervals := outputs.manager and outputs.manager.inexact):
        return []
    return [
        f"The conic relaxation is not exact in interval {', '.join(map(str, intervals))}. The manager "
        "tightened it there to the AC equations, whose optimum may be only a local one."
    ]


def _absences(record: RunRecord, roll: Roll) -> list[str]:
    absent = (node for node in record.nodes.values() if node.id in roll.absent)
    return [f"{node.id} is absent: {node.error}." for node in absent if node.error]


def _warnings(scenario: MarketScenario, state: FeederState | None) -> list[str]:
    if scenario.feeder is None or scenario.feeder.manager:
        return []
    breaches = state.breaches() if state else ["the feeder cannot carry this schedule at all"]
    return [f"No network manager held the limits: {breach}." for breach in breaches]


def _with_money(
    outcome: Outcome, scenario: MarketScenario, accounts: list[Account], alone: dict[str, float]
) -> Outcome:
    cost, bills = sum(account.social_cost for account in accounts), [account.bill() for account in accounts]
    cost += (outcome.details["network"] or {}).get("loss_cost", 0.0)
    saving = sum(alone.values()) - sum(bill["total"] for bill in bills) if len(alone) == len(bills) else None
    details = {
        "saving": saving,
        "retailer_only_cost": None if saving is None else cost + saving,
        "network_charges": sum(bill["network"] for bill in bills),
        "max_imbalance_kw": largest_imbalance(accounts, {*outcome.absent, *outcome.expelled}),
    }
    lines = [f"Total cost {_figure(cost)} {scenario.currency}"]
    if saving is not None:
        lines[0] += f", saving {_figure(saving)} {scenario.currency} against no peer trading"
    lines.append(f"Traded between peers: {_figure(outcome.traded_kwh)} kWh")
    if (network := outcome.details["network"]) and network["min_voltage_pu"] is not None:
        voltages = f"Voltages {network['min_voltage_pu']:.4f} to {network['max_voltage_pu']:.4f} pu"
        loading = f", highest loading {network['max_loading']:.1%}" if network["max_loading"] else ""
        lines.append(f"{voltages}{loading}: {'within' if network['within_limits'] else 'PAST'} the limits")
    return replace(outcome, total_cost=cost, details={**outcome.details, **details}, headlines=lines)


def _figure(value: float) -> str:
    return f"{value:,.2f}" if abs(value) >= 1 else f"{value:.3g}"


def judge_run(
    outputs: Outputs, roll: Roll, accounts: Sequence[Account], state: FeederState | None
) -> tuple[Status, str]:
    scenario = outputs.scenario
    agents = {id: output for id, output in outputs.agents.items() if id not in roll.outside}
    if failed := [id for id, output in agents.items() if output.status == "solver_failed"]:
        return "not_converged", f"the solver of agent {failed[0]} failed: {agents[failed[0]].error}"
    if MANAGER_ID in roll.absent:
        return "not_converged", "the network manager is absent, so nothing is known to be safe for the grid"
    if not agents:
        return "not_converged", "no agent is left in the market"
    statuses = {output.status for output in agents.values()}
    statuses |= {outputs.manager.status} if outputs.manager else set()
    if statuses != {"closed"}:
        # Only a failed run pays for the import of the solvers.
        from peerwatt.outcome._market.diagnosis import diagnose

        if cause := diagnose(scenario, roll.outside, roll.cut_links if "round_limit" in statuses else ()):
            return "infeasible", cause
        return "not_converged", _why_not(scenario, agents)
    allowed = allowed_imbalance_kw(scenario)
    for account in accounts:
        id, imbalance = account.agent.id, np.abs(account.imbalance_kw).max()
        if id in agents and imbalance > allowed[id]:
            unsigned = listing(agents[id].unsigned, _NAMED) or "its partners"
            return (
                "not_converged",
                f"agent {id} is {imbalance:.3g} kW out: {unsigned} did not sign its trades",
            )
    if scenario.managed_feeder and (state is None or state.breaches()):
        return "not_converged", state.breaches()[0] if state else "the AC power flow has no solution"
    return "converged", ""


def _why_not(scenario: MarketScenario, agents: dict[str, AgentOutput]) -> str:
    unrest = {id: output.unrest for id, output in agents.items() if output.status == "round_limit"}
    if not unrest:
        stopped = [id for id, output in agents.items() if output.status != "closed"]
        return (
            f"prices ran away or the network manager was lost, and agents {listing(stopped, _NAMED)} gave up"
        )
    worst = [id for id in sorted(unrest, key=lambda id: -unrest[id]) if unrest[id] > 1]
    furthest = f"; furthest from settled: {listing(worst, _NAMED)}" if worst else ""
    return f"no agreement within {scenario.market.max_rounds} rounds (market.max_rounds){furthest}"
