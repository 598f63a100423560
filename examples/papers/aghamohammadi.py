"""The figures of Aghamohammadi et al. (2024), on the cases ieee37 and ieee69.

Our agents own other devices than the paper's, so the figures show other agents: for trades, those whom the
reliability cost moves most.
"""

import pandas as pd
from common import Paper, events

import peerwatt

paper = Paper("aghamohammadi", __doc__)
ROGUE = "rogue:agent=4,mode=noise,round=10,target=8"
TENTH, THIRTEENTH, DAY, ROUNDS = 9, 12, {}, 120
if paper.quick:
    TENTH, THIRTEENTH, ROUNDS = 0, 1, 12
    DAY = {"horizon.intervals": 2, "horizon.start": "2016-07-26 09:00+02:00", "grid.buy_price": 0.21}


def optimum(case: str, name: str, settings: dict | None = None) -> peerwatt.Result:
    return paper.run(case, f"{case}-{name}", central=True, set=DAY | (settings or {}))


def trades(result: peerwatt.Result, interval: int) -> pd.DataFrame:
    return result.frame("trades").query(f"interval == {interval}")


def partners(axes, side: str, agent: str, results: dict[str, peerwatt.Result]) -> None:
    """What one agent sells to each partner in the tenth hour, or buys from it."""
    other = "buyer" if side == "seller" else "seller"
    own = {name: trades(one, TENTH).query(f"{side} == '{agent}'") for name, one in results.items()}
    frame = pd.DataFrame({name: rows.set_index(other).kw for name, rows in own.items()})
    frame.sort_index(key=lambda ids: ids.astype(int)).plot.bar(ax=axes, rot=0, ylabel="kW")


def most_moved(side: str, one: peerwatt.Result, other: peerwatt.Result) -> str:
    first, second = (trades(each, TENTH).set_index(["seller", "buyer"]).kw for each in (one, other))
    return first.sub(second, fill_value=0).abs().groupby(side).sum().idxmax()


def by_kind(result: peerwatt.Result, query: str) -> pd.DataFrame:
    return result.frame("devices").query(query).pivot_table("p_kw", "interval", "kind", "sum")


def price_by_round(axes, result: peerwatt.Result, interval: int) -> None:
    """Of the pair that trades the most in that interval."""
    trace = result.frame("trace").query(f"interval == {interval}")
    seller, buyer = trace.sort_values(["round", "kw"]).iloc[-1][["seller", "buyer"]]
    own = trace.query(f"seller == '{seller}' and buyer == '{buyer}'").set_index("round")
    own.price.plot(ax=axes, ylabel="USD/kWh", label=f"{seller} to {buyer}")
    for name, colour in (("buy_price", "C3"), ("sell_price", "C2")):
        price = getattr(result.scenario.grid, name)
        axes.axhline(price[interval] if isinstance(price, tuple) else price, c=colour, ls="--", label=name)
    axes.legend()


reliable, blind = optimum("ieee37", "reliable"), optimum("ieee37", "blind", {"market.interruption_cost": 0})
compared = {"without the reliability cost": blind, "with it": reliable}
seller, buyer = (most_moved(side, reliable, blind) for side in ("seller", "buyer"))
with paper.figure("fig05", "Figs 5 to 7: trades in the tenth hour, on 37 buses", 3) as (a, b, c):
    partners(a, "seller", seller, compared)
    partners(b, "buyer", buyer, compared)
    supplier = trades(reliable, TENTH).query(f"buyer == '{buyer}'").sort_values("kw").seller.iloc[-1]
    bus = next(agent.bus for agent in reliable.scenario.agent if agent.id == supplier)
    line = next(line for line in reliable.scenario.feeder.network.lines if line.to_bus == bus)
    weak = [{"from_bus": line.from_bus, "to_bus": bus, "failures_per_year": 5}]
    partners(
        c,
        "buyer",
        buyer,
        {"as it is": reliable, "with a weak line": optimum("ieee37", "weak", {"feeder.line": weak})},
    )
    a.set_title(f"Sold by agent {seller}")
    b.set_title(f"Bought by agent {buyer}")
    c.set_title(f"The same, if the line to agent {supplier} fails five times a year")

with paper.figure("fig08", "Figs 8 to 11: the day on 37 buses (kW)", 2, 2) as (a, b, c, d):
    by_kind(reliable, "agent == '8' and kind == 'battery'").plot.bar(
        ax=a, title="Agent 8's battery, discharging up"
    )
    by_kind(reliable, "agent == '37'").plot.bar(ax=b, stacked=True, title="Agent 37's PV and microturbine")
    grid = reliable.frame("schedule").set_index("interval").grid_kw
    sides = pd.DataFrame({"bought": grid.clip(lower=0), "sold": grid.clip(upper=0)}).groupby("interval").sum()
    sides.plot.bar(ax=c, stacked=True, title="All agents' exchange with the main grid")
    by_kind(reliable, "kind in ['pv', 'wind', 'generator']").plot.bar(
        ax=d, stacked=True, title="All generation"
    )

large = optimum("ieee69", "reliable")
large_blind = optimum("ieee69", "blind", {"market.interruption_cost": 0})
with paper.figure("fig13", "Figs 13 and 14: the market on 69 buses", 2) as (a, b):
    buyer = most_moved("buyer", large, large_blind)
    partners(a, "buyer", buyer, dict(zip(compared, (large_blind, large), strict=True)))
    a.set_title(f"Bought by agent {buyer} in the tenth hour")
    sums = large.frame("trades").eval("paid = kw * price").groupby("interval")[["paid", "kw"]].sum()
    by_kind(large, "kind == 'pv'").pv.plot(ax=b, color="C1", ylabel="All PV (kW), in orange")
    (sums.paid / sums.kw).plot(ax=b.twinx(), ylabel="Mean price (USD/kWh)", marker=".")


def experiment(name: str) -> peerwatt.Scenario:
    settings = DAY | {"detection.rule": "paper", "detection.mode": "act" if name == "supervised" else "watch"}
    if name == "69 buses":  # Its prices settle early, and the whole trace would be large.
        return peerwatt.load("ieee69", DAY | {"detection.mode": "off", "market.max_rounds": ROUNDS // 3})
    return peerwatt.load("ieee37", settings | {"market.max_rounds": ROUNDS})


print("The runs that are cut short, and the attack that nobody stops, are meant to fail.")
honest, early = paper.sweep(experiment, "honest", {"name": ["honest", "69 buses"]}, trace=True)
attacked = paper.sweep(experiment, "attacked", {"name": ["unsupervised", "supervised"]}, faults=[ROGUE])
with paper.figure("fig12", "Figs 12 and 15: a pair's price by round", 1, 2) as (a, b):
    price_by_round(a, honest, TENTH)
    price_by_round(b, early, THIRTEENTH)
    a.set_title("37 buses, tenth hour")
    b.set_title("69 buses, thirteenth hour")

titles = "honest", "4 sends noise to 8, and nobody acts", "the same, with the supervisor"
with paper.figure("fig16", "Figs 16 to 18: detection by the paper's rule", 3, 2) as six:
    for (a, b), result, title in zip(six.reshape(3, 2), (honest, *attacked), titles, strict=True):
        seen = events(result, "suspicion").set_index("round")
        shares = pd.DataFrame(list(seen.distribution), index=seen.index)
        shares.plot(ax=a, color="lightgrey", legend=False, ylim=(0, 0.55), title=f"π: {title}")
        shares[["4", "8"]].plot(ax=a, style=["C3-", "C0--"])
        seen[["spread", "threshold"]].plot(ax=b, style=["-", "--"], ylim=(0, 1.05), title=result.status)
        for decision in result.summary.get("decisions", ()):
            if decision["action"] == "cut" and decision["applied"]:
                b.axvline(decision["round"], color="grey", linestyle=":")
figures = pd.DataFrame([one.summary for one in (honest, *attacked)], index=titles)
paper.table("detection", figures[["status", "rounds", "cut_links"]])
