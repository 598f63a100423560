"""The checks of a market's files that need no optimisation. Each yields what it finds wrong."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from peerwatt.outcome._market.accounts import BILL_ITEMS, Trade
from peerwatt.outcome._market.physics import FeederState
from peerwatt.outcome._market.reading import Books, column
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._keys import verify_signature
from peerwatt.protocol._market.trading import trade_statement
from peerwatt.protocol._program import Floats

SAME = 1e-7
"""Figures that are derived from one another agree to this share of their scale."""


def differs(filed: Floats | float, derived: ArrayLike, scale: float) -> bool:
    return not np.allclose(filed, derived, rtol=SAME, atol=SAME * scale)


def signatures(
    result: StoredResult, trades: Mapping[frozenset[str], Trade], void: set[frozenset[str]]
) -> Iterator[str]:
    """Every trade bears both ends' signatures, and so does the absence of one on a link that was signed."""
    signed = {
        frozenset(link["ends"]): link["signatures"] for link in result.document("signatures.json")["links"]
    }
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
            if quantity != "reactive_kvar" and differs(
                column(books.device_rows[name], quantity), values, size_kw
            ):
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
        if differs(column(rows, name), values, size_kw):
            yield f"agent {agent.id}: {name} in schedule.csv is not the sum of its devices or trades"
    if any(row["bus"] != (agent.bus or "") for row in rows):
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
    if differs(column(buses, "voltage_pu"), np.abs(state.flow.voltage).ravel(), 10):
        yield "the voltages in network.csv are not those of an AC power flow of the schedule"
    loadings = np.array([float(row["loading"] or 0) for row in lines])
    if differs(loadings, np.nan_to_num(state.flow.loading).ravel(), 100):
        yield "the loadings in network.csv are not those of an AC power flow of the schedule"
    prices = np.stack(
        [column(buses, name).reshape(state.flow.voltage.shape) for name in ("price", "price_q")], 2
    )
    for id, own in books.items():
        bus = state.feeder.network.index[str(own.account.agent.bus)]
        if differs(own.account.network_price, prices[:, bus], price):
            yield f"agent {id} is not charged the network price of its bus"
