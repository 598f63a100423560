"""The microgrid schedule's part of a report."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import cycle
from typing import cast

import numpy as np

from peerwatt._report import answer, charts
from peerwatt._report.blocks import Block, Card, Chart, Json, Listing, Views
from peerwatt._report.charts import BLUE, GREEN, GREY, INK, ORANGE, PINK, RED
from peerwatt._report.feeder import LOADING_LIMIT, Flows, diagram
from peerwatt._report.numbers import amount, cell
from peerwatt._report.scheme import SchemeReport, Topics, bills
from peerwatt._report.tables import Timed, stored_rows, timed
from peerwatt.netmanager._powerflow import VOLTAGE_TOLERANCE_PU
from peerwatt.scenario._microgrids.schema import MicrogridScenario
from peerwatt.schema._values import spread
from peerwatt.schema._wording import listing

_SOURCES = (
    ("grid_kw", "retailer", GREY),
    ("tie_kw", "tie-lines", BLUE),
    ("generator_kw", "generators", RED),
    ("renewable_kw", "PV and wind", ORANGE),
    ("storage_kw", "storage", GREEN),
)
_DRAWS = {
    "held_out_days": "Days of history drawn from",
    "with_shortage": "Draws in which a reserve falls short",
    "beyond_network_limits": "Draws beyond the network's limits",
    "insecure": "Insecure draws",
    "energy_not_supplied_kwh": "Mean shortfall beyond the reserves (kWh)",
    "curtailment_kwh": "Mean surplus beyond the reserves (kWh)",
}


class MicrogridReport(SchemeReport):
    name = "Microgrids"
    questions = ("What did it cost?", answer.LIMITS)

    @property
    def scenario(self) -> MicrogridScenario:
        return cast(MicrogridScenario, self.result.scenario)

    @cached_property
    def flows(self) -> dict[str, Flows]:
        """The table gives each line's loading at the bus where it ends."""
        found = {}
        for name, rows in timed(self.result, "network.csv").by("agent").items():
            buses = rows.by("bus")
            lines = [
                (line.from_bus, line.to_bus)
                for line in self.scenario.parties[name].feeder.network.closed_lines
            ]
            loading = np.array([buses[end].most("loading") for _, end in lines]).reshape(
                len(lines), rows.intervals
            )
            found[name] = Flows(
                list(buses), np.array([bus.most("voltage_pu") for bus in buses.values()]), lines, loading
            )
        return found

    def cards(self) -> list[Card]:
        detail = f"{amount(self.summary['traded_kwh'])} kWh crossed the tie-lines."
        if islanded := self.summary.get("islanded"):
            detail += f" Islanded: {listing(islanded, 6)}."
        return [
            Card(self.questions[0], answer.money(self.summary, self.summary["total_cost"]), detail),
            self._limits(),
        ]

    def _limits(self) -> Card:
        network = timed(self.result, "network.csv")
        loading = np.fmax.reduce(network.most("loading"))
        held = not loading > LOADING_LIMIT and all(
            flows.outside(self.scenario.parties[name].feeder).max() <= VOLTAGE_TOLERANCE_PU
            for name, flows in self.flows.items()
        )
        low, high = network.least("voltage_pu").min(), network.most("voltage_pu").max()
        card = answer.limits(
            {"within_limits": held, "min_voltage_pu": low, "max_voltage_pu": high, "max_loading": loading}
        )
        return _with_draws(card, draws) if (draws := self.summary.get("monte_carlo")) else card

    def topics(self) -> Topics:
        return {
            "Dispatch": self._dispatch,
            "Tie-lines": self._ties,
            "Feeders": self._feeders,
            "Bills and risk": self._bills,
        }

    def _dispatch(self) -> Iterator[Block]:
        parties = timed(self.result, "parties.csv").by("agent")
        if not parties:
            return

        def by_party(title: str, note: str, draw: Callable[[Timed], list[Json]]) -> Chart:
            views = Views("Party", list(parties), [draw(rows) for rows in parties.values()])
            return Chart(title, [], charts.by_interval(self.horizon, "Power (kW)"), note, views)

        yield by_party("Each party's dispatch", "What feeds its network is positive.", _sources)
        yield by_party("Reserves", "Room to raise output is positive.", _reserves)
        yield from self._units()

    def _units(self) -> Iterator[Block]:
        generators = timed(self.result, "devices.csv").where("kind", "generator")
        units = {
            f"{party}: {name}": np.where(rows.most("on") < 0.5, np.nan, rows.total("p_kw"))
            for party, own in generators.by("agent").items()
            for name, rows in own.by("device").items()
        }
        if units:
            trace = charts.heatmap(
                list(units.values()), "kW", "%{y}, at %{x}", y=charts.labels(units), xgap=1, ygap=1
            )
            layout = charts.by_row(charts.interval_axis(self.horizon), "Unit")
            note = "A blank cell means that the unit is off."
            yield Chart(
                "Generators", [trace], layout, note, wide=True, height=charts.rows_height(len(units), 18)
            )

    def _ties(self) -> Iterator[Block]:
        ties = {
            f"{start} → {end}": rows
            for start, own in timed(self.result, "ties.csv").by("from_party").items()
            for end, rows in own.by("to_party").items()
        }
        if not ties:
            return

        def lines(column: str) -> list[Json]:
            return [
                charts.line(name, rows.most(column), colour, showlegend=True)
                for (name, rows), colour in zip(ties.items(), cycle(charts.PALETTE), strict=False)
            ]

        layout = charts.by_interval(self.horizon, "Power (kW)")
        yield Chart("Tie-line flows", lines("p_kw"), layout, "Positive in the arrow's direction.", height=340)
        prices = lines("price")
        if grid := self.scenario.grid:
            tariff = spread(grid.buy_price, self.horizon.intervals)
            prices.append(charts.line("retailer sells at", tariff, INK, dash="dot", width=1))
        layout = charts.by_interval(self.horizon, f"Price ({self.per_kwh})")
        yield Chart("Tie-line prices", prices, layout, "What the receiving end pays for a kWh.", height=340)

    def _feeders(self) -> Iterator[Block]:
        for name, flows in self.flows.items():
            yield diagram(flows, self.scenario.parties[name].feeder, self.horizon, f"The feeder of {name}")

    def _bills(self) -> Iterator[Block]:
        if rows := stored_rows(self.result, "bills.csv"):
            yield bills(rows, self.currency, "Party", "The columns after the total make up the own cost.")
        if draws := self.summary.get("monte_carlo"):
            names = _DRAWS | {
                f"{kind}_cost": f"Mean {kind} cost ({self.currency})" for kind in ("dispatch", "risk")
            }
            figures = [
                (names.get(key, key.replace("_", " ").capitalize()), cell(value))
                for key, value in draws.items()
            ]
            note = "The final schedule, under forecast errors that were not used to fit the risk."
            yield Listing("Monte Carlo check", ("", "Value"), figures, note)


def _with_draws(card: Card, draws: Json) -> Card:
    """A schedule that keeps its limits on the forecast may not keep them on the day."""
    insecure, short = draws["insecure"], draws.get("with_shortage", 0)
    detail = f"{card.detail}. Of {draws['draws']:,} draws of forecast errors, {insecure:,} are insecure."
    if short:
        kwh = amount(draws["energy_not_supplied_kwh"])
        detail += f" Reserves fall short in {short:,}, by {kwh} kWh a draw."
    if card.tone == "good" and (insecure or short):
        return Card(card.question, "Held on the forecast", detail, "warn")
    return Card(card.question, card.answer, detail, card.tone)


def _sources(party: Timed) -> list[Json]:
    used = [(name, kw, colour) for column, name, colour in _SOURCES if (kw := party.total(column)).any()]
    return [*(charts.bars(*source) for source in used), charts.line("demand", party.total("demand_kw"), INK)]


def _reserves(party: Timed) -> list[Json]:
    return [
        charts.bars("up", party.total("reserve_up_kw"), BLUE),
        charts.bars("down", -party.total("reserve_down_kw"), ORANGE),
        charts.line("expected shortage", party.total("expected_shortage_kw"), INK),
        charts.line("expected curtailment", -party.total("expected_curtailment_kw"), PINK),
    ]


REPORT = MicrogridReport
