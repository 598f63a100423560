"""The figures of Fattaheian-Dehkordi et al. (2024), on the case phases with no forward stage."""

import pandas as pd
from common import Paper, one_legend

paper = Paper("fattaheian", __doc__)
WEIGHTS = [0.2, 1] if paper.quick else [0, 0.2, 0.4, 0.6, 0.8, 1]
settings = {"balancing.forward": False} | (
    {"risk.scenarios": 2, "balancing.kappa": 0.9} if paper.quick else {}
)
KINDS = {
    "loads": ["load", "flexible_load", "shiftable_load"],
    "batteries": ["battery"],
    "vehicles": ["vehicle"],
    "generators": ["generator"],
    "PV and wind": ["pv", "wind"],
}
GROUP = {kind: group for group, kinds in KINDS.items() for kind in kinds}

runs = dict(zip(WEIGHTS, paper.sweep("phases", "risk", {"risk.weight": WEIGHTS}, set=settings), strict=True))
result = runs[0.2]


def by_phase(run, column: str) -> pd.DataFrame:
    return run.frame("phases").pivot(index="interval", columns="phase", values=column)


def by_group(run) -> pd.DataFrame:
    resources = run.frame("resources")
    return resources.assign(kind=resources.kind.map(GROUP))


with paper.figure("fig03", "Figs 3 and 4: each phase's request (kW)", 1, 2) as (a, b):
    by_phase(result, "before_kw").plot(ax=a, marker=".", title="Before")
    by_phase(result, "after_kw").plot(ax=b, marker=".", title="After", ylim=a.get_ylim())
    one_legend((a, b))

keys = ["interval", "agent", "device", "kind", "phase"]
before, after = (result.frame(name).set_index(keys).p_kw for name in ("preliminary", "devices"))
raised = (before - after).rename("kw").reset_index()  # A request is the opposite of an injection.
on_all = raised[raised.phase == "abc"]
raised = pd.concat(
    [raised[raised.phase != "abc"], *(on_all.assign(phase=one, kw=on_all.kw / 3) for one in "abc")]
)
with paper.figure("fig05", "Figs 5 to 12: changes of request (kW), by phase", 4, 2) as eight:
    for pair, group in zip(eight.reshape(4, 2), KINDS, strict=False):
        own = raised[raised.kind.map(GROUP) == group]
        for axes, sign, way in zip(pair, (-1, 1), ("decrease", "increase"), strict=True):
            kw = own.assign(kw=(sign * own.kw).clip(lower=0)).pivot_table("kw", "interval", "phase", "sum")
            kw.reindex(columns=list("abc")).plot.bar(ax=axes, width=0.8, title=f"{group}: {way}")
    one_legend(eight)

with paper.figure("fig13", "Figs 13 and 14: what each kind of resource contributes", 1, 2) as (a, b):
    moved = by_group(result).pivot_table("flexibility_kwh", "interval", "kind", "sum")[list(KINDS)]
    shares = 100 * moved.div(moved.sum(axis=1), axis=0)
    shares.plot.bar(ax=a, stacked=True, width=0.8, title="Share of the energy moved (%), β = 0.2")
    bonuses = pd.DataFrame(
        {weight: by_group(run).groupby("kind").bonus.sum() for weight, run in runs.items()}
    )
    bonuses = bonuses.T[list(KINDS)].rename_axis("β")
    bonuses.plot.bar(ax=b, stacked=True, rot=0, title="The day's bonuses (USD)")
    one_legend((a, b))

with paper.figure("fig15", "Figs 15 and 16: the signals (USD/kWh)", 1, 2) as (a, b):
    by_phase(runs[0.2], "signal").plot.bar(ax=a, width=0.8, title="β = 0.2")
    by_phase(runs[1], "signal").plot.bar(ax=b, width=0.8, title="β = 1", ylim=a.get_ylim())

figures = pd.DataFrame({weight: run.summary for weight, run in runs.items()}).T.rename_axis("β")
paper.table("risk", figures[["status", "rounds", "mean_signal", "max_signal"]].join(bonuses))
