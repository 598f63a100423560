"""The report of successive markets. Each day's own folder has the detail."""

from collections.abc import Iterator

from peerwatt.outcome._report import answer, charts
from peerwatt.outcome._report.blocks import Block, Card, Chart, Listing, Remark
from peerwatt.outcome._report.numbers import amount, cell, counted
from peerwatt.outcome._report.scheme import SchemeReport, Topics
from peerwatt.outcome._report.tables import number, stored_rows

_MOST_PAIRS = 200


class DaysReport(SchemeReport):
    name = "Successive markets"
    questions = ("What did it cost?", "What was traded?")

    def cards(self) -> list[Card]:
        over = f"over {counted(self.summary['days_cleared'], 'day')}"
        return [
            Card(self.questions[0], answer.money(self.summary, self.summary["total_cost"]), over),
            Card(self.questions[1], f"{amount(self.summary['traded_kwh'])} kWh", f"between peers, {over}"),
        ]

    def topics(self) -> Topics:
        return {"Days": self._days, "Reputation": self._reputation}

    def _days(self) -> Iterator[Block]:
        if not (days := stored_rows(self.result, "days.csv")):
            return
        figures = {"total_cost": ("Cost", self.currency), "traded_kwh": ("Energy traded", "kWh")}
        for column, (title, unit) in figures.items():
            trace = charts.bars(title, [number(day, column) for day in days], charts.BLUE)
            layout = {"xaxis": charts.names_axis("Day"), "yaxis": charts.axis(f"{title} ({unit})")}
            yield Chart(title, [trace], layout)
        first = self.result.folder.resolve().name + "/" + days[0]["folder"]
        yield Remark(f"Each day has a report of its own: peerwatt report {first}")

    def _reputation(self) -> Iterator[Block]:
        pairs = sorted(stored_rows(self.result, "reputation.csv"), key=lambda pair: -number(pair, "index"))
        rows = [
            (pair["agent"], pair["partner"], cell(number(pair, "index")), cell(number(pair, "paid"), 2))
            for pair in pairs[:_MOST_PAIRS]
        ]
        if rows:
            columns = ("Agent", "Partner", "Index", f"Paid between them ({self.currency})")
            yield Listing(
                "After the last day", columns, rows, f"{len(rows)} of {counted(len(pairs), 'pair')}."
            )
