"""Reads a market's accounts back from its files, and makes the checks that need no optimisation.

No derived figure is trusted. Each check yields what it finds wrong.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from peerwatt.agents._market.brief import Dispatch
from peerwatt.agents._market.owner import agent_devices
from peerwatt.devices._model import DeviceModel, device_record
from peerwatt.outcome._market.accounts import BILL_ITEMS, Account, Trade
from peerwatt.outcome._market.physics import FeederState
from peerwatt.outcome._rederived import Track, read_tracks
from peerwatt.outcome._scheme import SIGNATURES
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._keys import verify_signature
from peerwatt.protocol._market.trading import trade_statement
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.partners import link_costs
from peerwatt.scenario._market.schema import Agent, MarketScenario

SAME = 1e-7
"""Figures that are derived from one another agree to this share of their scale."""


@dataclass(frozen=True)
class Books:
    """An agent's account, with its devices' models set to the decisions on file, and the rows behind it."""

    account: Account
    models: dict[str, DeviceModel]
    device_rows: dict[str, Track]
    schedule_rows: Track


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
    schedule = read_tracks(result, "schedule.csv", "agent")
    devices = read_tracks(result, "devices.csv", "agent", "device")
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
    agent: Agent, scenario: MarketScenario, schedule: Track, devices: dict[tuple[str, ...], Track]
) -> Books:
    models = agent_devices(agent, scenario.horizon, reactive=True)
    rows = {name: devices.pop((agent.id, name)) for name in models}
    for name, model in models.items():
        for decision, variable in model.decisions.items():
            variable.value = rows[name]["q_kvar" if decision == "reactive_kvar" else decision]
    records = {name: device_record(model) for name, model in models.items()}
    account = Account(agent, scenario, Dispatch(devices=records, grid_kw=schedule["grid_kw"].tolist()))
    account.network_price = np.column_stack([schedule[f"network_price{end}"] for end in ("", "_q")])
    return Books(account, models, rows, schedule)


def differs(filed: Floats | float, derived: ArrayLike, scale: float) -> bool:
    return not np.allclose(filed, derived, rtol=SAME, atol=SAME * scale)


def signatures(
    result: StoredResult, trades: Mapping[frozenset[str], Trade], void: set[frozenset[str]]
) -> Iterator[str]:
    """Every trade bears both ends' signatures, and so does the absence of one on a link that was signed."""
    signed = {frozenset(link["ends"]): link["signatures"] for link in result.document(SIGNATURES)["links"]}
    keys = result.verify_keys
    for ends, trade in trades.items():
        name = " and ".join(trade.link.ends)
        if ends in void and trade.kw.any():
            yield f"{name} trade, though their link was cut or one of them is outside the market"
        elif ends in signed or trade.kw.any():
            statement = trade_statement(*trade.link.ends, trade.kw, trade.price)
            for end in trade.link.ends:
                signature = bytes.fromhex(signed.get(ends, {}).get(end, ""))
                if not verify_signature(result.run_id, keys[end], statement, signature):
                    yield f"the trades between {name} are not the ones that {end} signed"


def devices(books: Books, size_kw: float) -> Iterator[str]:
    tolerance = 1e-4 * size_kw
    for name, model in books.models.items():
        where = f"{name} of agent {books.account.agent.id}"
        for quantity, values in books.account.devices[name].columns.items():
            if quantity != "reactive_kvar" and differs(books.device_rows[name][quantity], values, size_kw):
                yield f"{where}: {quantity} does not follow from its decisions"
        worst = max((float(np.max(constraint.violation())) for constraint in model.constraints), default=0)
        if worst > tolerance:
            yield f"{where} is {worst:.3g} past one of its limits"
        if model.exclusive and (both := np.minimum(*(v.value for v in model.exclusive))).max() > tolerance:
            yield f"{where} charges and discharges in interval {both.argmax()}"


def schedule(books: Books, size_kw: float, allowed_kw: float, *, retailer: bool) -> Iterator[str]:
    account, rows = books.account, books.schedule_rows
    agent = account.agent
    derived = {"p_kw": account.injection[:, 0], "q_kvar": account.injection[:, 1], "peer_kw": account.peer_kw}
    for name, values in derived.items():
        if differs(rows[name], values, size_kw):
            yield f"agent {agent.id}: {name} in schedule.csv is not the sum of its devices or trades"
    if any(row["bus"] != (agent.bus or "") for row in rows.rows):
        yield f"agent {agent.id} is not at its own bus in schedule.csv"
    if account.grid_kw.any() and (agent.trader or not retailer):
        yield f"agent {agent.id} deals with a retailer that it does not have"
    imbalance = np.abs(account.imbalance_kw)
    if imbalance.max() > allowed_kw:
        yield f"agent {agent.id} is {imbalance.max():.3g} kW out of balance in interval {imbalance.argmax()}"


def bills(result: StoredResult, books: Mapping[str, Books], money: float) -> Iterator[str]:
    filed = result.rows("bills.csv")
    if sorted(row["agent"] for row in filed) != sorted(books):
        yield "bills.csv does not have one row for each agent"
        return
    for row in filed:
        bill = books[row["agent"]].account.bill()
        if wrong := [item for item in BILL_ITEMS if differs(float(row[item]), bill[item], money)]:
            yield f"the bill of agent {row['agent']} does not follow from its schedule: {', '.join(wrong)}"


def network(
    result: StoredResult, state: FeederState, books: Mapping[str, Books], price: float
) -> Iterator[str]:
    rows = result.rows("network.csv")
    buses, lines = ([row for row in rows if row["element"] == element] for element in ("bus", "line"))
    if differs(Track(buses)["voltage_pu"], np.abs(state.flow.voltage).ravel(), 10):
        yield "the voltages in network.csv are not those of an AC power flow of the schedule"
    loadings = np.array([float(row["loading"] or 0) for row in lines])
    if differs(loadings, np.nan_to_num(state.flow.loading).ravel(), 100):
        yield "the loadings in network.csv are not those of an AC power flow of the schedule"
    prices = np.stack(
        [Track(buses)[name].reshape(state.flow.voltage.shape) for name in ("price", "price_q")], 2
    )
    for id, own in books.items():
        bus = state.feeder.network.index[str(own.account.agent.bus)]
        if differs(own.account.network_price, prices[:, bus], price):
            yield f"agent {id} is not charged the network price of its bus"
