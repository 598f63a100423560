"""The rounds of a run that was traced: its cost, its largest trades and their prices, and each agent."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

from peerwatt._report import charts
from peerwatt._report.blocks import Block, Chart, Json, Views
from peerwatt._report.charts import BLUE, GREEN, ORANGE
from peerwatt.outcome._files import read_columns
from peerwatt.outcome._stored import StoredResult

Columns: TypeAlias = Mapping[str, Sequence[str]]
Course: TypeAlias = dict[int, float]
"""By round."""
Sale: TypeAlias = tuple[str, str, str]
"""A seller, a buyer and an interval."""
_MOST_TRADES, _MOST_AGENTS = 24, 40


def trace_blocks(result: StoredResult) -> Iterator[Block]:
    if "trace.csv" not in result.summary.get("files", ()):
        return
    totals, trades, agents = (
        read_columns(result.folder / f"trace{part}.csv") for part in ("_rounds", "", "_agents")
    )
    if not (rounds := list(map(int, totals["round"]))):
        return
    currency = result.scenario.currency
    early = (
        "An early round may cost less than the optimum, since it does not yet keep the balances and limits."
    )
    for column, title, axis, note in (
        ("total_cost", "Cost by round", f"Total cost ({currency})", early),
        ("traded_kwh", "Energy traded by round", "Energy (kWh)", "Between peers, over the whole horizon."),
    ):
        course = {at: float(cell) for at, cell in zip(rounds, totals[column], strict=True) if cell}
        layout = charts.by_round(rounds, charts.axis(axis), margin={"t": 12})
        yield Chart(title, [_curve(title, rounds, course, BLUE)], layout, note)
    if largest := _largest(trades):
        yield from _trades(result, rounds, largest, trades, agents)
    interval = largest[0][2] if largest else "0"
    yield _injections(rounds, agents, interval, charts.when(result.scenario.horizon, int(interval)))


def _curve(name: str, rounds: Sequence[int], course: Course, colour: str, **style: object) -> Json:
    values = charts.points([course.get(at, float("nan")) for at in rounds])
    return charts.curve(name, rounds, [], colour, **style) | {"y": values, "connectgaps": False}


def _largest(trades: Columns) -> list[Sale]:
    """Of the last round in which anything was traded, and each pair only in the interval of its most."""
    last, best = trades["round"][-1:], dict[tuple[str, str], Sale]()
    rows = [at for at, round in enumerate(trades["round"]) if round in last]
    for at in sorted(rows, key=lambda at: -float(trades["kw"][at])):
        pair = trades["seller"][at], trades["buyer"][at]
        best.setdefault(pair, (*pair, trades["interval"][at]))
    return list(best.values())[:_MOST_TRADES]


def _courses(
    table: Columns, keys: Sequence[str], column: str, wanted: set[tuple[str, ...]]
) -> dict[tuple[str, ...], Course]:
    found: dict[tuple[str, ...], Course] = defaultdict(dict)
    for at, key in enumerate(zip(*(table[name] for name in keys), strict=True)):
        if key in wanted and table[column][at]:
            found[key][int(table["round"][at])] = float(table[column][at])
    return found


def _trades(
    result: StoredResult, rounds: Sequence[int], sales: Sequence[Sale], trades: Columns, agents: Columns
) -> Iterator[Chart]:
    """A trade that flows the other way in some round is drawn below zero there."""
    wanted: set[tuple[str, ...]] = {*sales, *((buyer, seller, at) for seller, buyer, at in sales)}
    kw, price = (_courses(trades, ("seller", "buyer", "interval"), name, wanted) for name in ("kw", "price"))
    marginal = _courses(agents, ("agent", "interval"), "marginal_price", {sale[1:] for sale in wanted})
    labels, powers, prices = [], [], []
    for seller, buyer, at in sales:
        forth, back = (seller, buyer, at), (buyer, seller, at)
        labels.append(f"{seller} to {buyer}, {charts.when(result.scenario.horizon, int(at))}")
        signed = {round: kw[forth].get(round, 0.0) - kw[back].get(round, 0.0) for round in rounds}
        powers.append([_curve("trade", rounds, signed, BLUE)])
        prices.append(
            [
                _curve("price", rounds, price[back] | price[forth], BLUE),
                _curve("seller's marginal", rounds, marginal[seller, at], GREEN, dash="dot", width=1.5),
                _curve("buyer's marginal", rounds, marginal[buyer, at], ORANGE, dash="dot", width=1.5),
            ]
        )
    for title, axis, traces, note in (
        ("A trade by round", "Power (kW)", powers, "The pairs that trade the most, each at its peak."),
        ("Its price by round", f"Price ({result.scenario.currency}/kWh)", prices, "While the pair trades."),
    ):
        yield Chart(
            title, [], charts.by_round(rounds, charts.axis(axis)), note, Views("Trade", labels, traces)
        )


def _injections(rounds: Sequence[int], agents: Columns, interval: str, when: str) -> Chart:
    everyone = _courses(agents, ("agent", "interval"), "p_kw", {(id, interval) for id in agents["agent"]})
    ranked = sorted(everyone.items(), key=lambda item: -abs(item[1][max(item[1])]))[:_MOST_AGENTS]
    traces = [
        _curve(id, rounds, course, charts.PALETTE[at % len(charts.PALETTE)], width=1.2)
        for at, ((id, _), course) in enumerate(ranked)
    ]
    layout = charts.by_round(
        rounds, charts.axis("Power (kW)"), showlegend=False, hovermode="closest", margin={"t": 12}
    )
    whose = f"the {len(ranked)} largest agents" if len(ranked) < len(everyone) else "each agent"
    return Chart(
        "Net power by round", traces, layout, f"Of {whose}, at {when}. Feeding in is positive.", wide=True
    )
