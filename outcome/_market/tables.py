"""The market's CSV files."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from peerwatt.feeder._model import PHASES
from peerwatt.feeder._wiring import Wiring
from peerwatt.outcome._market.accounts import Account, Trade
from peerwatt.outcome._market.physics import FeederState, line_name
from peerwatt.outcome._scheme import Table
from peerwatt.protocol._program import Floats

BUS_PRICES = ("price", "price_q", "voltage_price", "congestion_price", "loss_price")
"""In the order of `BusPrices.columns`."""


def trades_table(trades: Sequence[Trade]) -> Table:
    rows = [
        (interval, *(trade.link.ends if kw > 0 else trade.link.ends[::-1]), abs(kw), price)
        for trade in trades
        for interval, (kw, price) in enumerate(zip(trade.kw.tolist(), trade.price.tolist(), strict=True))
        if kw
    ]
    return Table(("interval", "seller", "buyer", "kw", "price"), _by_interval(rows))


def schedule_table(accounts: Sequence[Account], marginals: Mapping[str, Sequence[float]]) -> Table:
    rows = []
    for account in accounts:
        agent = account.agent
        marginal = marginals.get(agent.id)
        figures = np.column_stack(
            [account.injection, account.grid_kw, account.peer_kw, account.network_price]
        )
        rows += [
            (t, agent.id, agent.bus, *row, marginal[t] if marginal else None)
            for t, row in enumerate(figures.tolist())
        ]
    columns = ("interval", "agent", "bus", "p_kw", "q_kvar", "grid_kw", "peer_kw")
    return Table((*columns, "network_price", "network_price_q", "marginal_price"), _by_interval(rows))


def devices_table(accounts: Sequence[Account]) -> Table:
    devices = [(a.agent.id, name, d.columns) for a in accounts for name, d in a.devices.items()]
    columns = list(dict.fromkeys(["p_kw", "q_kvar", *(column for *_, own in devices for column in own)]))
    rows = [
        (t, agent, name, name.rpartition("_")[0], *(own[c][t] if c in own else None for c in columns))
        for agent, name, own in devices
        for t in range(len(own["p_kw"]))
    ]
    return Table(("interval", "agent", "device", "kind", *columns), _by_interval(rows))


def network_table(state: FeederState, prices: Floats) -> Table:
    """`prices` is [intervals, points, `BUS_PRICES`]."""
    columns = ("interval", "element", "id", "from_bus", "to_bus", "voltage_pu", "loading", *BUS_PRICES)
    return Table(
        (*columns, *("phase", "unbalance") * bool(state.feeder.by_phase)), list(_network_rows(state, prices))
    )


def _network_rows(state: FeederState, prices: Floats) -> Iterator[Sequence[Any]]:
    """A phase that does not reach a bus has no voltage, and one that a line lacks has no row."""
    feeder, flow, points = state.feeder, state.flow, state.feeder.points
    reaching = Wiring(feeder.network).phases if feeder.by_phase else {}
    wires = [
        (line, phase) for line in feeder.network.closed_lines for phase in (PHASES if reaching else [""])
    ]
    for t, (voltages, loadings) in enumerate(zip(np.abs(flow.voltage), flow.loading, strict=True)):
        for (bus, phase), voltage, price in zip(points, voltages.tolist(), prices[t].tolist(), strict=True):
            more: tuple[Any, ...] = ()
            if phase and flow.unbalance is not None:
                whole = phase == reaching[bus] == "abc"
                more = phase, float(flow.unbalance[t, feeder.network.index[bus]]) if whole else None
            live = not phase or phase in reaching[bus]
            yield t, "bus", bus, None, None, voltage if live else None, None, *price, *more
        for (line, phase), loading in zip(wires, loadings.tolist(), strict=True):
            if phase in (line.on_phases or phase):
                row = t, "line", line_name(line), line.from_bus, line.to_bus, None, loading, *[None] * 5
                yield (*row, phase, None) if phase else row


def _by_interval(rows: Sequence[Sequence[Any]]) -> list[Sequence[Any]]:
    return sorted(rows, key=lambda row: row[0])
