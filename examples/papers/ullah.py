"""The figures of Ullah and Park (2021), on the cases ullah15 to ullah141."""

import numpy as np
import pandas as pd
from common import Paper

import peerwatt

paper = Paper("ullah", __doc__)
FREE = {"no_network": True, "set": {"detection.mode": "off"}}
runs = {
    "without limits": paper.run("ullah15", "free", trace=True, **FREE),
    "with limits": paper.run("ullah15", "managed", trace=True),
}
free, managed = runs.values()
optima = [paper.run("ullah15", "central", central=True, no_network=off).summary for off in (True, False)]


def optimum(settings: dict) -> peerwatt.Result:
    return paper.run("ullah15", "central", central=True, no_network=True, set=settings)


def trade(table: pd.DataFrame, seller: str, buyer: str) -> pd.DataFrame:
    return table[(table.seller == seller) & (table.buyer == buyer)]


def matrix(result: peerwatt.Result, column: str) -> pd.DataFrame:
    """The column `paid` is the price plus what the network bills the buyer for a kWh and its kvarh."""
    trades, schedule = result.frame("trades"), result.frame("schedule").set_index("agent")
    network = schedule.network_price + schedule.network_price_q * schedule.q_kvar / schedule.p_kw
    trades["paid"] = trades.price - trades.buyer.map(network)
    return trades.astype({"seller": int, "buyer": int}).pivot(index="seller", columns="buyer", values=column)


def balance(axes, result: peerwatt.Result) -> None:
    power = result.frame("trace_agents").pivot(index="round", columns="agent", values="p_kw")
    parts = {"generation": power.clip(lower=0), "consumption": power.clip(upper=0), "balance": power}
    pd.DataFrame({name: part.sum(axis=1) for name, part in parts.items()}).plot(ax=axes, title="Totals (kW)")
    axes.legend(loc=(0.55, 0.58))


def change(axes, result: peerwatt.Result) -> None:
    moves = result.frame("trace").pivot(index="round", columns=["seller", "buyer"], values=["kw", "price"])
    moves.diff().pow(2).sum(axis=1).pow(0.5)[1:].plot(ax=axes, logy=True, title="Change of trades and prices")


with paper.figure("fig01", "Fig. 1: the reputation index of the pair (1, 8)") as (axes,):
    for step in (0.05, 0.1, 0.2):
        days = 3 if paper.quick else 20
        result = paper.run("ullah15", "days", central=True, days=days, set={"market.reputation_step": step})
        markets = [
            peerwatt.open_result(result.folder / day).scenario.market for day in result.frame("days").folder
        ]
        index = [sum(one.index for one in own.reputation if one.between == ("1", "8")) for own in markets]
        pd.Series(index).plot(ax=axes, label=f"φ = {step}", legend=True, marker=".", xlabel="Transactions")
    axes.locator_params(axis="x", integer=True)

with paper.figure("fig03", "Fig. 3: 15 buses without the feeder's limits", 2, 3) as (a, b, c, d, e, f):
    power = free.frame("trace_agents").pivot(index="round", columns="agent", values="p_kw")
    power.plot(ax=a, legend=False, title="Each agent's injection (kW)")
    balance(b, free)
    matrix(free, "kw").plot.bar(ax=c, rot=0, legend=False, title="Trades (kW), a bar for each buyer")
    matrix(free, "price").plot.bar(ax=d, rot=0, legend=False, title="Prices (¢/kWh)")
    trade(free.frame("trace"), "4", "7").plot(ax=e, x="round", y=["kw", "price"], title="From 4 to 7")
    change(f, free)

with paper.figure("fig04", "Fig. 4: 15 buses with the feeder's limits", 2, 3) as (a, b, c, d, e, f):
    balance(a, managed)
    for axes, column, title in (
        (b, "paid", "Change in price with network charges (¢/kWh)"),
        (c, "kw", "Change in trade (kW)"),
    ):
        (matrix(managed, column) - matrix(free, column)).plot.bar(ax=axes, rot=0, legend=False, title=title)
    change(d, managed)
    for axes, column, title, limits in (
        (e, "voltage_pu", "Voltage (pu)", (0.95, 1.05)),
        (f, "loading", "Loading", (1,)),
    ):
        both = {name: one.frame("network").set_index("id")[column].dropna() for name, one in runs.items()}
        pd.DataFrame(both).plot(
            ax=axes, marker="o", title=title, xticks=range(len(both["with limits"])), rot=90
        )
        axes.hlines(limits, 0, 1, "grey", "dashed", transform=axes.get_yaxis_transform())
        axes.legend(frameon=True, framealpha=1, loc="upper left")

with paper.figure("fig05", "Fig. 5: the rounds, against the central optimum (dashed)", 1, 2) as both:
    for axes, key, sign, title in zip(
        both, ("traded_kwh", "total_cost"), (1, -1), ("Traded (kWh)", "Welfare (¢)"), strict=True
    ):
        for (name, result), best, colour in zip(runs.items(), optima, ("C0", "C1"), strict=True):
            (sign * result.frame("trace_rounds").set_index("round")[key]).plot(
                ax=axes, label=name, legend=True
            )
            axes.axhline(sign * best[key], color=colour, linestyle="--")
            axes.set_title(title)

with paper.figure("fig06", "Fig. 6: welfare (¢) by algorithm, without limits") as (axes,):
    for algorithm in ("fast_admm", "admm", "adaptive"):
        settings = {"market.algorithm": algorithm, "detection.mode": "off"}
        result = paper.run("ullah15", algorithm, trace=True, no_network=True, set=settings)
        welfare = -result.frame("trace_rounds").set_index("round").total_cost
        welfare.plot(ax=axes, label=f"{algorithm}: {len(welfare)} rounds", legend=True)


def crowd(prosumers: int, seed: int) -> peerwatt.Scenario:
    """As many producers as consumers, drawn from the paper's ranges."""
    random, keys = np.random.default_rng(seed), ("cost_quadratic", "cost_linear", "min_kw", "max_kw")
    ranges = {
        "producer": ((0.26, 2.6, 5, 10), (0.78, 6.5, 7, 30)),
        "consumer": ((0.9, 9.1, 5, 10), (1.25, 16.9, 7, 30)),
    }
    agents = [
        {"id": f"{role}{at}", "role": role, "trader": dict(zip(keys, random.uniform(*ends), strict=True))}
        for role, ends in ranges.items()
        for at in range(prosumers // 2)
    ]
    market = {"algorithm": "fast_admm", "stopping": "change"}
    return peerwatt.build({"horizon": {"intervals": 1}, "market": market, "agent": agents})


with paper.figure("fig07", "Fig. 7: larger markets", 2, 2) as (a, b, c, d):
    sizes, names = ([6, 10], [15]) if paper.quick else ([20, 40, 60, 80, 100], [33, 69, 85, 141])
    crowds = paper.sweep(crowd, "crowds", {"prosumers": sizes, "seed": range(3)}, set=FREE["set"])
    a.plot([len(one.scenario.agent) for one in crowds], [one.summary["rounds"] for one in crowds], "o")
    a.set(title="Rounds without limits, for three draws", xlabel="prosumers", ylim=(0, None))
    feeders = paper.sweep(
        lambda buses: peerwatt.load(f"ullah{buses}"), "feeders", {"buses": names}, set=FREE["set"]
    )
    figures = pd.DataFrame([one.summary for one in feeders], index=pd.Index(names, name="buses"))
    figures.rounds.plot.bar(ax=b, rot=0, title="Rounds with limits")
    figures.wall_s.plot.bar(ax=c, rot=0, title="Seconds to simulate all agents on one core")
    for buses, result in zip(names, feeders, strict=True):
        result.frame("network").voltage_pu.dropna().plot(
            ax=d, label=f"{buses} buses", legend=True, xlabel="bus"
        )
    d.hlines((0.95, 1.05), 0, names[-1], "grey", "dashed")
    d.set(title="Voltage (pu)", ylim=(0.93, 1.055))
    d.legend(loc="lower center", ncols=4, columnspacing=0.8, handlelength=1)

rows = []
for pair in (("1", "8"), ("3", "2")):  # The paper writes (2, 3), but by its own set-up 3 is the producer.
    for index in np.linspace(0, 1, 3 if paper.quick else 6):
        known = [{"between": pair, "index": index}]
        result = optimum({"market.reputation_benefit": 0.1, "market.reputation": known})
        row = trade(result.frame("trades"), *pair).iloc[0]
        welfare = -result.summary["total_cost"] - 2 * 0.1 * index * row.kw
        rows.append({"pair": " to ".join(pair), "index": index, **row[["kw", "price"]], "welfare": welfare})
by_index = pd.DataFrame(rows).pivot(index="index", columns="pair")
paper.table("fig08", by_index)
with paper.figure("fig08", "Figs 8 and 9: change with a pair's reputation index", 1, 3) as three:
    titles = "Trade (kW)", "Price (¢/kWh)", "Welfare, without the benefit itself (¢)"
    for axes, column, title in zip(three, ("kw", "price", "welfare"), titles, strict=True):
        (by_index[column] - by_index[column].iloc[0]).plot(ax=axes, marker="o", title=title)

rows = []
for limit in (10.9, 30):  # As drawn for ullah15, where it binds; and the top of the paper's range.
    for fee in np.linspace(0, 0.1, 3 if paper.quick else 6):
        trades = optimum({"market.distance_fee": fee, "agent.1.trader.max_kw": limit}).frame("trades")
        rows += [{"limit": limit, "fee": fee, **trade(trades, "1", buyer).iloc[0]} for buyer in ("8", "13")]
by_fee = pd.DataFrame(rows).pivot(index="fee", columns=["limit", "buyer"], values=["kw", "price"])
paper.table("fig10", by_fee)
with paper.figure("fig10", "Fig. 10: producer 1 under a distance fee", 2, 4) as eight:
    for row, limit, how in zip(eight.reshape(2, 4), (30, 10.9), ("below", "at"), strict=True):
        for at, (column, title) in enumerate((("kw", "Trade (kW)"), ("price", "Price (¢/kWh)"))):
            own = by_fee[column][limit]
            own.plot(ax=row[at], marker="o", title=f"{title}, {how} its limit")
            (100 * own / own.iloc[0] - 100).plot(ax=row[at + 2], marker="o", title="Its change (%)")

figures = pd.DataFrame({name: result.summary for name, result in runs.items()}).T
paper.table("totals", figures[["rounds", "traded_kwh", "total_cost"]])
