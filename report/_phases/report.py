"""Phase balancing's part of a report."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from peerwatt._report import answer, charts
from peerwatt._report.blocks import Block, Card, Chart, Json, Remark
from peerwatt._report.charts import BLUE, GREY, INK, ORANGE, PINK, SKY
from peerwatt._report.numbers import amount, counted, percent
from peerwatt._report.scheme import SchemeReport, Topics, bills, kind_style, schedules, stacked_by_kind
from peerwatt._report.tables import Timed, stored_rows, timed

# Widths differ, so that all three show where they coincide.
_PHASES = {"a": (SKY, 5), "b": (ORANGE, 2.5), "c": (INK, 1)}
_UNBALANCES = (
    ("unbalance", "Worst phase from the mean", "Difference (%)"),
    ("current_unbalance", "Current unbalance at the coupling point", "Unbalance (%)"),
    ("voltage_unbalance", "Voltage unbalance at the coupling point", "Unbalance (%)"),
)


class PhaseReport(SchemeReport):
    name = "Phase balancing"
    questions = ("What did it cost?", "Were the phases balanced?")

    @property
    def stands(self) -> bool:
        """A day with an interval that could not be balanced still goes ahead on the best offers."""
        return self.summary["status"] != "interrupted" and "unbalanced_intervals" in self.summary

    @cached_property
    def phases(self) -> dict[str, Timed]:
        return timed(self.result, "phases.csv").by("phase")

    @cached_property
    def balance(self) -> Timed:
        return timed(self.result, "balance.csv")

    def cards(self) -> list[Card]:
        found = self.summary
        cost = answer.money(found, found.get("rescheduling_cost"))
        moved = f"{amount(found.get('flexibility_kwh'))} kWh rescheduled"
        bonus = f"for {answer.money(found, found.get('bonus'))} in bonuses."
        before, after = (amount(found.get(f"max_spread_{when}_kw"), 1) for when in ("before", "after"))
        detail = f"Up to {before} kW between two phases before, {after} kW after."
        if missed := found.get("unbalanced_intervals"):
            balanced = Card(self.questions[1], f"Not in {counted(len(missed), 'interval')}", detail, "bad")
        else:
            balanced = Card(
                self.questions[1], "Balanced", f"{detail} The band is {percent(found.get('kappa'))}.", "good"
            )
        return [Card(self.questions[0], cost, f"{moved}, {bonus}"), balanced]

    def topics(self) -> Topics:
        return {
            "Phases": self._phases,
            "Signals": self._signals,
            "Resources": self._resources,
            "Agents": self._agents,
        }

    def _by_phase(self, column: str) -> list[Json]:
        return [
            charts.line(f"phase {phase}", self.phases[phase].most(column), colour, width=width)
            for phase, (colour, width) in _PHASES.items()
        ]

    def _phases(self) -> Iterator[Block]:
        if not self.phases:
            return
        columns = {"Before balancing": "before_kw", "After balancing": "after_kw"}
        both = np.array([rows.total(column) for rows in self.phases.values() for column in columns.values()])
        margin = 0.05 * (np.ptp(both) or 1.0)
        power = charts.axis("Power drawn (kW)", range=[both.min() - margin, both.max() + margin])
        for title, column in columns.items():
            yield Chart(title, self._by_phase(column), charts.by_interval(self.horizon, power))
        for name, title, axis in _UNBALANCES:
            before, after = (100 * self.balance.most(f"{name}_{when}") for when in ("before", "after"))
            if not np.isfinite(before).any():
                continue
            traces = [charts.line("before", before, GREY), charts.line("after", after, BLUE)]
            y_axis = charts.axis(axis, rangemode="tozero")
            if name == "unbalance" and self.summary.get("kappa"):
                y_axis = charts.log_axis(axis)
                traces.append(charts.limit("band κ", 100 * self.summary["kappa"], self.horizon.intervals))
            yield Chart(title, traces, charts.by_interval(self.horizon, y_axis), height=260)
        if network := timed(self.result, "network.csv"):
            traces = [
                charts.line("before", network.least("voltage_before_pu"), GREY),
                charts.line("after", network.least("voltage_pu"), BLUE),
            ]
            yield Chart(
                "Lowest phase voltage", traces, charts.by_interval(self.horizon, "Voltage (pu)"), height=260
            )

    def _signals(self) -> Iterator[Block]:
        if not self.phases:
            return
        layout = charts.by_interval(self.horizon, f"Signal ({self.per_kwh})")
        rounds = self.balance.total("rounds")
        if "forward_rounds" in self.summary:
            note = (
                "Agreed ahead of time. A change in their direction is paid, and one against them is charged."
            )
            yield Chart("Forward signals", self._by_phase("forward_signal"), layout, note)
        if not rounds.any():
            yield Remark("Every interval was balanced as it began, so the operator asked for no correction.")
            return
        note = "The operator's last signal in each interval. A change in its direction earns a bonus."
        yield Chart("Transactive signals", self._by_phase("signal"), layout, note)
        trace, note = charts.bars("rounds", rounds, BLUE), "How often the operator had to ask."
        yield Chart("Rounds in each interval", [trace], charts.by_interval(self.horizon, "Rounds"), note)

    def _resources(self) -> Iterator[Block]:
        resources = timed(self.result, "resources.csv")
        if not resources:
            return
        layout = charts.by_interval(self.horizon, "Energy rescheduled (kWh)")
        yield Chart("Flexibility by resource", stacked_by_kind(resources, "flexibility_kwh"), layout)
        kinds = resources.by("kind")
        names = charts.labels(kind_style(kind)[0] for kind in kinds)
        traces = []
        for name, column, colour in (("flexibility", "flexibility_kwh", BLUE), ("bonus", "bonus", PINK)):
            totals = np.array([rows.total(column).sum() for rows in kinds.values()])
            traces.append(charts.bars(name, 100 * totals / (totals.sum() or 1.0), colour, x=names))
        layout = {
            "xaxis": charts.names_axis("Resource"),
            "yaxis": charts.axis("Share (%)"),
            "barmode": "group",
        }
        yield Chart("Each resource's share", traces, layout)

    def _agents(self) -> Iterator[Block]:
        if agents := timed(self.result, "schedule.csv").by("agent"):
            devices = timed(self.result, "devices.csv")
            views = schedules(agents, devices, "net before balancing", "preliminary_kw", INK)
            layout = charts.by_interval(self.horizon, "Power (kW)")
            yield Chart("One agent's schedule", [], layout, "Generation is positive.", views, wide=True)
        if rows := stored_rows(self.result, "bills.csv"):
            yield bills(rows, self.currency)


REPORT = PhaseReport
