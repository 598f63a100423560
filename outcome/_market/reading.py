"""Reads a market's accounts back from its result files, trusting none of their derived figures."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from peerwatt.agents._market.brief import Dispatch
from peerwatt.agents._market.owner import agent_devices
from peerwatt.devices._model import DeviceModel, device_record
from peerwatt.outcome._market.accounts import Account, Trade
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.partners import link_costs
from peerwatt.scenario._market.schema import Agent, MarketScenario

Rows = Sequence[Mapping[str, str]]


@dataclass(frozen=True)
class Books:
    """An agent's account, with its devices' models set to the decisions on file, and the rows behind it."""

    account: Account
    models: dict[str, DeviceModel]
    device_rows: dict[str, Rows]
    schedule_rows: Rows


def column(rows: Rows, name: str) -> Floats:
    values = np.array([float(row[name]) for row in rows])
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds something other than a finite number")
    return values


def grouped(rows: Iterable[Mapping[str, str]], intervals: int, *keys: str) -> dict[tuple[str, ...], Rows]:
    """The rows of each key, which must be one an interval."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    for key, group in groups.items():
        group.sort(key=lambda row: int(row["interval"]))
        if [int(row["interval"]) for row in group] != list(range(intervals)):
            raise ValueError(f"{' '.join(key)} does not have one row for each interval")
    return dict(groups)


def read_trades(result: StoredResult, scenario: MarketScenario) -> dict[frozenset[str], Trade]:
    """Every link of the scenario, with zeros where nothing is on file."""
    intervals = scenario.horizon.intervals
    trades = {frozenset(link.ends): Trade(link, *np.zeros((2, intervals))) for link in link_costs(scenario)}
    for row in result.rows("trades.csv"):
        seller, buyer, interval, kw = row["seller"], row["buyer"], int(row["interval"]), float(row["kw"])
        trade = trades.get(frozenset((seller, buyer)))
        if trade is None or not trade.link.may_sell[trade.link.ends.index(seller)]:
            raise ValueError(f"{seller} may not sell to {buyer}")
        if interval < 0 or trade.kw[interval] or not 0 < kw < np.inf:
            raise ValueError(
                f"the trade from {seller} to {buyer} in interval {interval} is repeated or not positive"
            )
        trade.kw[interval] = kw if seller == trade.link.ends[0] else -kw
        trade.price[interval] = float(row["price"])
    return trades


def read_books(result: StoredResult, scenario: MarketScenario, trades: Iterable[Trade]) -> dict[str, Books]:
    intervals = scenario.horizon.intervals
    schedule = grouped(result.rows("schedule.csv"), intervals, "agent")
    devices = grouped(result.rows("devices.csv"), intervals, "agent", "device")
    books = {
        agent.id: _books(agent, scenario, schedule.pop((agent.id,)), devices) for agent in scenario.agent
    }
    if strangers := [*schedule, *devices]:
        raise ValueError(f"{' '.join(strangers[0])} is not in the scenario")
    for trade in trades:
        for end in trade.link.ends:
            books[end].account.add(trade)
    return books


def _books(
    agent: Agent, scenario: MarketScenario, schedule: Rows, devices: dict[tuple[str, ...], Rows]
) -> Books:
    models = agent_devices(agent, scenario.horizon, reactive=True)
    rows = {name: devices.pop((agent.id, name)) for name in models}
    for name, model in models.items():
        for decision, variable in model.decisions.items():
            variable.value = column(rows[name], "q_kvar" if decision == "reactive_kvar" else decision)
    records = {name: device_record(model) for name, model in models.items()}
    account = Account(
        agent, scenario, Dispatch(devices=records, grid_kw=column(schedule, "grid_kw").tolist())
    )
    account.network_price = np.column_stack([column(schedule, f"network_price{end}") for end in ("", "_q")])
    return Books(account, models, rows, schedule)
