"""The figures and the table of Doostizadeh, Shakarami and Bastami (2019), on the case microgrids33."""

import pandas as pd
from common import Paper, events, one_legend

import peerwatt

paper = Paper("doostizadeh", __doc__)
DAY = {"horizon.intervals": 2, "cascade.draws": 20} if paper.quick else {}
# The paper's rounds 32 to 37 lie halfway through its run, and these halfway through ours.
NOISE = [f"rogue:agent={party},mode=noise,round=15,until=20" for party in ("mg1", "mg2")]

runs = {
    name: paper.run("microgrids33", name, faults=faults, set=DAY | {"cascade.algorithm": algorithm})
    for name, algorithm, faults in (
        ("hierarchical", "hierarchical", []),
        ("parallel", "parallel", []),
        ("attacked", "parallel", NOISE),
    )
}
result = runs["parallel"]
parties = result.frame("parties").set_index("interval")

with paper.figure("fig06", "Fig. 6: demand, renewable forecasts and the wholesale price", 1, 3) as (a, b, c):
    parties.pivot(columns="agent", values="demand_kw").plot(ax=a, title="Demand (kW)")
    parties.pivot(columns="agent", values="renewable_kw").plot(ax=b, title="Wind and PV (kW)")
    pd.Series(result.scenario.grid.buy_price).plot(ax=c, title="Price (USD/kWh)", xlabel="interval")

with paper.figure("fig07", "Fig. 7: each party's day (kW)", 3, 2) as six:
    for (a, b), (party, own) in zip(six.reshape(3, 2), parties.groupby("agent", sort=False), strict=True):
        flows = own[["generator_kw", "renewable_kw", "storage_kw", "grid_kw", "tie_kw"]].assign(
            demand=-own.demand_kw
        )
        flows.columns = ["generators", "wind and PV", "storage", "main grid", "tie-lines", "demand"]
        for axes, sign, title in ((a, 1, "generation and imports"), (b, -1, "demand and exports")):
            side = (sign * flows).clip(lower=0)
            side.plot.bar(ax=axes, stacked=True, title=f"{party}: {title}", width=0.8)
    one_legend(six)

with paper.figure("fig08", "Fig. 8: the largest mismatch on a tie-line (pu)") as (axes,):
    for name, run in runs.items():
        mismatch = events(run, "round").groupby("round").mismatch_pu.max()
        mismatch.plot(ax=axes, logy=True, legend=True, label=f"{name}: {run.summary['rounds']} rounds")

central = peerwatt.verify(result).figures
costs = {"central": (central["central_costs"], central["central_cost"])}
costs |= {name: (run.summary["costs"], run.summary["total_cost"]) for name, run in runs.items()}
table = pd.DataFrame({name: pd.DataFrame(parts).stack() for name, (parts, _) in costs.items()})
table = table[table.abs().max(axis=1) > 0.005]
table.loc[("total", ""), :] = totals = [total for _, total in costs.values()]
table.loc[("gap (%)", ""), :] = [100 * (total / totals[0] - 1) for total in totals]
paper.table("table3", table)
paper.table("monte-carlo", pd.Series(result.summary["monte_carlo"]).to_frame("parallel"))
