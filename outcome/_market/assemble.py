"""A market's result, from its participants' outputs: whether it cleared and, if not, why."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from peerwatt.agents._market.brief import UNABLE, AgentOutput
from peerwatt.coordinator._market.rules import SignedOutput
from peerwatt.coordinator._market.stopping import allowed_imbalance_kw
from peerwatt.netmanager._market.prices import BusPrices
from peerwatt.outcome._market.accounts import Account, Trade, enter
from peerwatt.outcome._market.clearing import Clearing
from peerwatt.outcome._market.decisions import Outputs, with_decisions
from peerwatt.outcome._market.ledger import Roll, open_account, roll_call, signed_trades
from peerwatt.outcome._market.proof import PROOF, Proof, SignedShare
from peerwatt.outcome._market.trace import trace_tables
from peerwatt.outcome._scheme import SIGNATURES, Outcome, Status
from peerwatt.protocol._program import Floats
from peerwatt.protocol._record import RunRecord
from peerwatt.protocol._schemes import scheme_module
from peerwatt.scenario._market import idle_settings
from peerwatt.scenario._market.schema import MANAGER_ID, MarketScenario
from peerwatt.schema._wording import listing

_NAMED = 5


def assemble(scenario: MarketScenario, record: RunRecord) -> Outcome:
    if record.interrupted:
        return Outcome("interrupted", Outputs(scenario, record).rounds, "the run was stopped")
    outcome = clear(scenario, record)[0]
    return replace(outcome, tables={**outcome.tables, **trace_tables(scenario, record)})


def clear(
    scenario: MarketScenario, record: RunRecord, books: Callable[..., Clearing] = Clearing
) -> tuple[Outcome, Clearing]:
    outputs = Outputs(scenario, record)
    roll = roll_call(outputs)
    inside = {id: output for id, output in outputs.agents.items() if id not in roll.outside}
    signed = [pair for pair in signed_trades(outputs) if _counts(pair[0], roll)]
    clearing = _clearing(outputs, inside, [trade for trade, _ in signed], roll, books)
    undone = [id for id, output in inside.items() if _lost_trades(output, roll)]
    status, reason = judge_run(outputs, roll, clearing, undone)
    for account in clearing.accounts:
        account.cover()
    links = [{"ends": trade.link.ends, **held.model_dump(exclude={"kw", "price"})} for trade, held in signed]
    outcome = Outcome(
        status,
        outputs.rounds,
        reason,
        traded_kwh=clearing.traded_kwh,
        cut_links=roll.cut_links,
        expelled=roll.expelled,
        absent=roll.absent,
        details={**clearing.proof(None), "network": clearing.network(cleared=status == "converged")},
        warnings=[
            *idle_settings(scenario),
            *_absences(record, roll),
            *_inabilities(outputs),
            *clearing.warnings(),
            *_inexactness(outputs),
        ],
        tables=clearing.tables(),
        documents={SIGNATURES: {"format_version": 1, "links": links}},
    )
    if status == "converged":
        proof = _proof(outputs, inside, [*undone, *roll.bound]).against(clearing)
        outcome = replace(
            outcome,
            total_cost=clearing.cost,
            details={**outcome.details, **clearing.proof(proof.gap), **clearing.money()}
            | proof.deadline(scenario),
            headlines=clearing.headlines(proof.gap),
            warnings=[*outcome.warnings, *proof.warnings(scenario)],
            documents={**outcome.documents, PROOF: proof.model_dump()},
        )
    return with_decisions(outcome, outputs), clearing


def _clearing(
    outputs: Outputs,
    inside: dict[str, AgentOutput],
    trades: list[Trade],
    roll: Roll,
    books: Callable[..., Clearing],
) -> Clearing:
    scenario, prices = outputs.scenario, _bus_prices(outputs)
    accounts = [open_account(agent, scenario, inside.get(agent.id)) for agent in scenario.agent]
    enter(scenario, accounts, trades, prices)
    marginals = {id: output.marginal_price for id, output in inside.items() if output.marginal_price}
    alone = _alone(scenario, inside, accounts, roll)
    return books(scenario, accounts, trades, roll.outside, marginals, alone, prices)


def _bus_prices(outputs: Outputs) -> Floats | None:
    feeder, intervals = outputs.scenario.feeder, outputs.scenario.horizon.intervals
    if outputs.manager and (prices := outputs.manager.prices):
        return BusPrices(**{name: np.array(part) for name, part in prices.items()}).columns
    return BusPrices.zeros((intervals, 2, len(feeder.points))).columns if feeder else None


def _counts(trade: Trade, roll: Roll) -> bool:
    return roll.without_trades.isdisjoint(trade.link.ends) and not roll.outside.issuperset(trade.link.ends)


def _lost_trades(output: AgentOutput, roll: Roll) -> list[str]:
    """The partners with whom it had agreed a trade that does not count."""
    return output.unsigned + [
        id for id, trade in output.trades.items() if id in roll.without_trades and any(trade.kw)
    ]


def _proof(outputs: Outputs, inside: dict[str, AgentOutput], undone: list[str]) -> Proof:
    closed: dict[str, SignedOutput] = {**inside, **({MANAGER_ID: outputs.manager} if outputs.manager else {})}
    shares = {
        id: SignedShare(rounds=one.rounds, share=one.share, signature=one.signature)
        for id, one in closed.items()
    }
    return Proof(format_version=1, shares=shares, undone=undone)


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
            totals[agent.id] = account.bill_for(output.alone)
    return totals


def _inexactness(outputs: Outputs) -> list[str]:
    if not (intervals := outputs.manager and outputs.manager.inexact):
        return []
    return [
        f"The conic relaxation is not exact in interval {', '.join(map(str, intervals))}. The manager "
        "tightened it there to the AC equations, whose optimum may be only a local one."
    ]


def _inabilities(outputs: Outputs) -> list[str]:
    unable = [id for output in outputs.agents.values() for id, why in output.lost.items() if why == UNABLE]
    names = listing(list(dict.fromkeys(unable)), _NAMED)
    needs = "the penalty rule" if outputs.scenario.market.penalty_rule else "their preferences"
    return [f"Links were cut, since their other end does not apply {needs}: {names}."] * bool(unable)


def _absences(record: RunRecord, roll: Roll) -> list[str]:
    absent = (node for node in record.nodes.values() if node.id in roll.absent)
    return [f"{node.id} is absent: {node.error}." for node in absent if node.error]


def judge_run(outputs: Outputs, roll: Roll, clearing: Clearing, undone: list[str]) -> tuple[Status, str]:
    scenario, state = outputs.scenario, clearing.state
    agents = {id: output for id, output in outputs.agents.items() if id not in roll.outside}
    if failed := [id for id, output in agents.items() if output.status == "solver_failed"]:
        return "not_converged", f"the solver of agent {failed[0]} failed: {agents[failed[0]].error}"
    if MANAGER_ID in roll.absent:
        return "not_converged", "the network manager is absent, so nothing is known to be safe for the grid"
    if not agents:
        return "not_converged", "no agent is left in the market"
    statuses = {output.status for output in agents.values()}
    statuses |= {outputs.manager.status} if outputs.manager else set()
    if statuses != {"closed"} and not scenario.sees_devices:
        if stuck := [id for id, output in agents.items() if output.status == "infeasible"]:
            return "infeasible", f"no schedule suits {listing(stuck, _NAMED)}, whatever the price"
        return "not_converged", _why_not(scenario, agents)
    if statuses != {"closed"}:
        # Only a failed run pays for the import of the solvers.
        diagnose = scheme_module(scenario.scheme, "verification", "diagnosis").diagnose
        # A link that ended because one of its agents gave up is an effect, and no cause.
        stayed = {id for id, output in agents.items() if output.status in ("closed", "round_limit")}
        if cause := diagnose(scenario, roll.outside, list(filter(stayed.issuperset, roll.cut_links))):
            return "infeasible", cause
        return "not_converged", _why_not(scenario, agents)
    allowed = allowed_imbalance_kw(scenario)
    for account in clearing.accounts:
        id, imbalance = account.agent.id, np.abs(account.imbalance_kw).max()
        if id not in agents and imbalance > allowed[id] and not account.has_retailer:
            at = np.abs(account.imbalance_kw).argmax()
            hole = f"its {imbalance:.3g} kW in interval {at} have nobody to balance them"
            return "infeasible", f"agent {id} is outside the market, and with no retailer {hole}"
        if id in agents and imbalance > allowed[id] and (id in undone or not account.has_retailer):
            unsigned = listing(_lost_trades(agents[id], roll), _NAMED) or "its partners"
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
