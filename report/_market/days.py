"""The report of a folder of days. Each day's own folder has a full report."""

from peerwatt._report.blocks import Answer, Card, Cell, Chapter, Listing, Page
from peerwatt._report.numbers import amount, cell, counted
from peerwatt.outcome._stored import StoredResult
from peerwatt.schema._wording import listing

_MOST_PAIRS = 200


def days_page(result: StoredResult) -> Page:
    scenario = result.scenario
    return Page(
        title=scenario.name or result.folder.name,
        subtitle=scenario.description,
        answers=[Answer(_cards(result), result.summary.get("warnings", ()))],
        sections=[Chapter("Days", [_days(result)]), Chapter("Reputation", [_pairs(result)])],
        facts=["Successive peer-to-peer markets", counted(result.summary["days"], "day")],
        notices=[scenario.notice] if scenario.notice else [],
    )


def _cards(result: StoredResult) -> list[Card]:
    summary = result.summary
    done, expelled = f"{summary['days_cleared']} of {summary['days']}", summary["expelled"]
    cost = f"{amount(summary['total_cost'])} {result.scenario.currency}"
    traded, saving = f"{amount(summary['traded_kwh'])} kWh traded between peers.", summary.get("saving")
    money = Card("What did they cost?", cost, traded)
    if saving is not None:
        money = Card(
            "What was saved?", f"{amount(saving)} {result.scenario.currency}", f"They cost {cost}. {traded}"
        )
    return [
        Card("Did the days clear?", done, summary["reason"], "bad" if summary["reason"] else "good"),
        money,
        Card("Was anyone expelled?", listing(expelled, 6) or "No", tone="warn" if expelled else "good"),
    ]


def _days(result: StoredResult) -> Listing:
    rows: list[tuple[Cell, ...]] = [
        (
            cell(int(row["day"])),
            row["start"],
            cell(int(row["rounds"])),
            *(cell(float(row[key]), 2) for key in ("total_cost", "traded_kwh")),
            row["folder"],
        )
        for row in result.rows("days.csv")
    ]
    columns = ("Day", "Start", "Rounds", f"Cost ({result.scenario.currency})", "Traded (kWh)", "Folder")
    return Listing(
        "Cleared days", columns, rows, "Run peerwatt report on a day's folder for all of it.", True
    )


def _pairs(result: StoredResult) -> Listing:
    ranked = sorted(result.rows("reputation.csv"), key=lambda row: -float(row["index"]))
    rows = [
        (row["agent"], row["partner"], cell(float(row["index"]), 3), cell(float(row["paid"]), 2))
        for row in ranked[:_MOST_PAIRS]
    ]
    note = f"The {len(rows)} highest of {len(ranked):,} pairs." if len(ranked) > len(rows) else ""
    columns = ("Agent", "Partner", "Index", f"Paid so far ({result.scenario.currency})")
    return Listing("Indices after the last day", columns, rows, note, wide=True)
