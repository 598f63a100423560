"""The report of a replay. It leads with what each member would have saved in each month."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate

from peerwatt._report import answer, charts
from peerwatt._report.blocks import Answer, Block, Card, Cell, Chapter, Chart, Listing, Page
from peerwatt._report.numbers import amount, cell, counted, percent
from peerwatt._report.tables import number
from peerwatt.outcome._stored import StoredResult

_WAYS = {
    "pro_rata": ("Meters shared pro rata", charts.ORANGE),
    "market": ("With the market", charts.BLUE),
    "foresight": ("With perfect foresight", charts.GREY),
}
_MEMBERS = {
    "alone": "Alone",
    "pro_rata": "Pro rata",
    "market": "With the market",
    "saving": "Saved",
    "received_kwh": "Received (kWh)",
    "given_kwh": "Given (kWh)",
    "steering": "Paid for steering",
}


def page(result: StoredResult) -> Page:
    summary = result.summary
    if "costs" not in summary:
        stopped = Answer([Card("What would we have saved?", "Interrupted", "", "bad")], [summary["reason"]])
        return Page(f"Replay of {summary['case']}", "", [stopped], [], verifiable=False)
    how = "the central solve" if summary["replay"]["method"] == "central" else "the market's real rounds"
    notes = [summary["reason"], *summary["cautions"], *summary["warnings"], *summary["notes"]]
    return Page(
        title=f"Replay of {summary['case']}",
        subtitle=" to ".join(dict.fromkeys(summary["period"])),
        answers=[
            Answer(
                list(_cards(result)), [f"{note[0].upper()}{note[1:].rstrip('.')}." for note in notes if note]
            )
        ],
        sections=[
            Chapter("Each member", list(_members(result))),
            Chapter("The community", list(_ways(result))),
        ],
        facts=[
            counted(len(summary["participants"]), "member"),
            counted(summary["days"], "day"),
            f"cleared by {how}",
        ],
        notices=[summary["notice"]] if summary["notice"] else [],
        verifiable=False,
    )


def _cards(result: StoredResult) -> Iterator[Card]:
    summary = result.summary
    costs, saving, losers = summary["costs"], summary["saving"], summary["worse_off"]
    part = f", or {percent(saving / costs['alone'], 0)}" if costs["alone"] > max(saving, 0) else ""
    detail = f"Against {amount(costs['alone'], 2)} with each member alone{part}."
    yield Card(
        "What would we have saved?", answer.money(summary, saving), detail, "good" if saving > 0 else "warn"
    )
    detail = f"Sharing the meters with no market saves {amount(costs['alone'] - costs['pro_rata'], 2)}."
    if (share := summary["share_of_attainable"]) is not None:
        detail += f" Both reach {percent(share, 0)} of what foresight would."
    yield Card(
        "What does steering add?",
        answer.money(summary, round(costs["pro_rata"] - costs["market"], 2)),
        detail,
    )
    count = len({id for own in losers.values() for id in own})
    yield Card(
        "Is anyone worse off?",
        counted(count, "member") if count else "Nobody",
        "In some month, than alone." if count else "Not in any month.",
        "warn" if count else "good",
    )
    cleared, failed = summary["days_with_a_market"], summary["status"] != "converged"
    yield Card("Did the markets clear?", f"{cleared} of {summary['days']}", "", "bad" if failed else "plain")


def _members(result: StoredResult) -> Iterator[Block]:
    currency, saved = result.summary["currency"], defaultdict[str, dict[str, float]](dict)
    for row in result.rows("months.csv"):
        saved[row["agent"]][row["month"] or "All days"] = number(row, "saving")
    months = list(next(iter(saved.values())))
    rows: list[list[Cell]] = [
        [id, *(cell(own[month], 2) for month in months), cell(sum(own.values()), 2)]
        for id, own in saved.items()
    ]
    note = f"In {currency}, against being alone with any battery on self-consumption."
    yield Listing("Saved in each month", ("Member", *months, "In all"), rows, note, wide=True)
    rows = [
        [row["agent"], *(cell(number(row, key), 2) for key in _MEMBERS)] for row in result.rows("members.csv")
    ]
    note = f"In {currency}: the retailer's bill, the community's and the devices' wear. Paying is positive."
    yield Listing("Whole costs", ("Member", *_MEMBERS.values()), rows, note, wide=True)


def _ways(result: StoredResult) -> Iterator[Block]:
    days, currency = result.rows("days.csv"), result.summary["currency"]
    labels = charts.labels(row["day"] for row in days)
    traces = [
        charts.line(
            name, list(accumulate(number(row, "alone") - number(row, way) for row in days)), colour, x=labels
        )
        for way, (name, colour) in _WAYS.items()
    ]
    layout = {"xaxis": charts.axis("Day"), "yaxis": charts.axis(f"Saved so far ({currency})")}
    note = "Pro rata leaves the devices to themselves. Foresight steers them by readings that nobody had yet."
    yield Chart("Saved against being alone", traces, layout, note, wide=True)
