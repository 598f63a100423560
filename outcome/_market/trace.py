"""The tables of `run --trace`. Each round is booked as if the market had closed on it."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from peerwatt.agents._market.brief import Dispatch, link_briefs
from peerwatt.agents._market.outside import at_the_meter, outside_plan
from peerwatt.agents._market.trace import TRACE, Snapshot
from peerwatt.outcome._market.accounts import Account, Trade, enter, largest_imbalance
from peerwatt.outcome._market.clearing import Clearing
from peerwatt.outcome._market.tables import trades_table
from peerwatt.outcome._scheme import Table
from peerwatt.protocol._record import RunRecord
from peerwatt.scenario._market.partners import link_costs
from peerwatt.scenario._market.schema import MarketScenario

_ON_THE_FEEDER = ("min_voltage_pu", "max_voltage_pu", "max_loading")
_OF_AN_AGENT = ("p_kw", "q_kvar", "peer_kw", "marginal_price", "network_price", "network_price_q")


def trace_tables(scenario: MarketScenario, record: RunRecord) -> dict[str, Table]:
    """None unless the agents kept traces."""
    traces = {id: output[TRACE] for id, output in record.outputs.items() if TRACE in output}
    if not traces:
        return {}
    trades: list[Sequence[Any]] = []
    agents: list[Sequence[Any]] = []
    totals: list[Sequence[Any]] = []
    for round, (clearing, snapshots) in enumerate(_rounds(scenario, traces), 1):
        trades += [(round, *row) for row in trades_table(clearing.trades).rows]
        agents += [(round, *row) for row in _agent_rows(clearing, snapshots)]
        totals.append((round, *_totals(clearing)))
    figures = ("total_cost", "traded_kwh", "max_imbalance_kw", *_ON_THE_FEEDER * bool(scenario.feeder))
    return {
        "trace.csv": Table(("round", "interval", "seller", "buyer", "kw", "price"), trades),
        "trace_agents.csv": Table(("round", "interval", "agent", *_OF_AN_AGENT), agents),
        "trace_rounds.csv": Table(("round", *figures), totals),
    }


def _rounds(
    scenario: MarketScenario, traces: Mapping[str, Sequence[str]]
) -> Iterator[tuple[Clearing, dict[str, Snapshot]]]:
    """An agent that has left is outside. The trades of one whose trace is lost come from its partners'."""
    agents, links = {agent.id: agent for agent in scenario.agent}, link_costs(scenario)
    rows = {
        (id, one.partner): row for id, own in link_briefs(scenario).items() for row, one in enumerate(own)
    }
    outside = cache(lambda id: outside_plan(agents[id], scenario))
    for at in range(max(map(len, traces.values()))):
        snapshots = {
            id: Snapshot.unpacked(trace[at], scenario.horizon.intervals)
            for id, trace in traces.items()
            if at < len(trace)
        }
        trades = []
        for link in links:
            for ends, sign in ((link.ends, 1), (link.ends[::-1], -1)):
                if (own := snapshots.get(ends[0])) and own.sold[row := rows[ends]].any():
                    trades.append(Trade(link, sign * own.sold[row], own.price[row]))
                    break
        accounts = [
            Account(agent, scenario, _plan(snapshots[id]) if id in snapshots else outside(id))
            for id, agent in agents.items()
        ]
        enter(scenario, accounts, trades, None)
        yield Clearing(scenario, accounts, trades, agents.keys() - snapshots, {}, {}, None), snapshots


def _plan(snapshot: Snapshot) -> Dispatch:
    return at_the_meter(snapshot.injection.T, np.zeros_like(snapshot.marginal_price), snapshot.device_cost)


def _agent_rows(clearing: Clearing, snapshots: Mapping[str, Snapshot]) -> list[Sequence[Any]]:
    figures = {
        id: np.vstack([own.injection, account.peer_kw, own.marginal_price, own.network_price]).T.tolist()
        for account in clearing.accounts
        if (own := snapshots.get(id := account.agent.id))
    }
    return [
        (t, id, *own[t]) for t in range(clearing.scenario.horizon.intervals) for id, own in figures.items()
    ]


def _totals(clearing: Clearing) -> list[float | None]:
    """Only the energy is known while somebody trades whose own trace is lost."""
    for account in clearing.accounts:
        account.cover()
    state = clearing.state
    figures: list[float | None] = [clearing.cost, largest_imbalance(clearing.accounts, clearing.outside)]
    figures += [state.figures[name] if state else None for name in _ON_THE_FEEDER if clearing.scenario.feeder]
    if any(end in clearing.outside for trade in clearing.trades for end in trade.link.ends):
        figures = [None] * len(figures)
    return [figures[0], clearing.traded_kwh, *figures[1:]]
