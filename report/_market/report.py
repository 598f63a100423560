"""The peer-to-peer market's part of a report."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np

from peerwatt._report import answer, charts
from peerwatt._report._market.trace import trace_blocks
from peerwatt._report.blocks import Block, Card, Chart, Json, Listing, Number, Remark
from peerwatt._report.charts import BLUE, GREEN, GREY, ORANGE, PINK, RED
from peerwatt._report.feeder import feeder_blocks, phase_blocks, read_flows
from peerwatt._report.numbers import amount, cell, counted, is_number, percent
from peerwatt._report.scheme import SchemeReport, Topics, bills, schedules
from peerwatt._report.tables import Timed, number, stored_rows, timed
from peerwatt.scenario._market.contract import Contracted
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._values import Series, spread
from peerwatt.schema._wording import listing

K = TypeVar("K")
_MOST_IN_MATRIX = 150


class MarketReport(SchemeReport):
    name = "Peer-to-peer market"
    questions = ("What was saved?", answer.LIMITS)

    @property
    def scenario(self) -> MarketScenario:
        return cast(MarketScenario, self.result.scenario)

    @cached_property
    def trades(self) -> Timed:
        return timed(self.result, "trades.csv")

    @cached_property
    def schedule(self) -> Timed:
        return timed(self.result, "schedule.csv")

    def cards(self) -> list[Card]:
        network = self.summary.get("network")
        no_feeder = Card(answer.LIMITS, "No feeder", "This scenario has no network.")
        return [self._saving(), answer.limits(network) if network else no_feeder]

    def _saving(self) -> Card:
        summary = self.summary
        saving, alone = summary.get("saving"), summary.get("retailer_only_cost")
        traded = f"{amount(summary['traded_kwh'])} kWh traded."
        cost = answer.money(summary, summary["total_cost"])
        if not is_number(saving) or not is_number(alone):
            return Card(
                "What did it cost?", cost, f"{traded} There is no market without peers to compare with."
            )
        part = f", or {percent(saving / alone)} less" if alone > 0 and saving <= alone else ""
        detail = f"Costs {amount(alone, 2)} with no peer trading, and {cost} here{part}. {traded}"
        if (worse := summary.get("worse_off")) is not None:
            detail += f" Worse off: {listing(list(worse), 4)}." if worse else " No member is worse off."
        return Card(self.questions[0], answer.money(summary, saving), detail)

    def topics(self) -> Topics:
        return {
            "Feeder": self._feeder,
            "Trades": self._trades,
            "Prices": self._prices,
            "Agents": self._agents,
            "Trace": partial(trace_blocks, self.result),
        }

    def _feeder(self) -> Iterator[Block]:
        if (feeder := self.scenario.feeder) and (network := timed(self.result, "network.csv")):
            yield from feeder_blocks(read_flows(network, feeder), feeder, self.horizon)
            if feeder.by_phase:
                yield from phase_blocks(network, feeder, feeder.max_unbalance, self.horizon)

    def _trades(self) -> Iterator[Block]:
        energy: defaultdict[tuple[str, str], float] = defaultdict(float)
        paid: defaultdict[tuple[str, str], float] = defaultdict(float)
        for row in self.trades.rows:
            kwh = number(row, "kw") * self.horizon.hours
            energy[row["seller"], row["buyer"]] += kwh
            paid[row["seller"], row["buyer"]] += kwh * number(row, "price")
        if energy:
            yield self._matrix(energy)
        elif self.schedule:
            yield Remark("No trade between peers was agreed.")
        if self.schedule:
            yield self._volumes()
        if energy:
            rows = [
                (*pair, cell(kwh), cell(paid[pair] / kwh, 4))
                for pair, kwh in _largest(energy, 8).items()
                if kwh
            ]
            columns = ("Seller", "Buyer", "Energy (kWh)", f"Mean price ({self.per_kwh})")
            yield Listing("Largest flows", columns, rows, f"Out of {len(energy):,} from a seller to a buyer.")

    def _matrix(self, energy: dict[tuple[str, str], float]) -> Chart:
        sides = []
        note = "Energy over the whole horizon. Agents that never sell, or never buy, are left off that axis."
        for side in (0, 1):
            totals: defaultdict[str, float] = defaultdict(float)
            for pair, kwh in energy.items():
                totals[pair[side]] += kwh
            largest = _largest(totals, _MOST_IN_MATRIX)
            sides.append([agent.id for agent in self.scenario.agent if agent.id in largest])
            if len(largest) < len(totals):
                note = f"Energy over the whole horizon, between the {_MOST_IN_MATRIX} largest on each side."
        sellers, buyers = sides
        z = [[energy.get((seller, buyer), np.nan) for buyer in buyers] for seller in sellers]
        gap = 1 if len(buyers) <= 60 else 0
        axes: Json = {"x": charts.labels(buyers), "y": charts.labels(sellers), "xgap": gap, "ygap": gap}
        layout = charts.by_row(charts.names_axis("Buyer"), "Seller")
        trace = charts.heatmap(z, "kWh", "%{y} sold to %{x}", **axes)
        return Chart(
            "Who traded with whom", [trace], layout, note, wide=True, height=charts.rows_height(len(sellers))
        )

    def _contracts(self) -> Iterator[Block]:
        by_agent, rows = self.schedule.by("agent"), []
        for agent in self.scenario.agent:
            if agent.has_own_terms and agent.id in by_agent:
                own = [getattr(agent, key) for key in Contracted.model_fields]
                kw = by_agent[agent.id].total("p_kw")
                rows.append(
                    (agent.id, *map(_span, own), *(cell(max(most, 0.0), 2) for most in (-kw.min(), kw.max())))
                )
        if rows:
            prices = (f"{name} ({self.per_kwh})" for name in ("Buys at", "Sells at"))
            limits = ("Import limit (kW)", "Export limit (kW)", "Most drawn (kW)", "Most fed in (kW)")
            note = "Only what an agent has of its own is shown. The peak charge is part of its grid bill."
            yield Listing("Own contracts", ("Agent", *prices, "Peak price", *limits), rows, note)

    def _volumes(self) -> Chart:
        grid = np.array([rows.total("grid_kw") for rows in self.schedule.by("agent").values()])
        traces = [charts.bars("between peers", self.trades.total("kw"), BLUE, showlegend=True)]
        if self.scenario.grid:
            traces.append(charts.bars("from the retailer", grid.clip(min=0).sum(axis=0), GREY))
            traces.append(charts.bars("to the retailer", grid.clip(max=0).sum(axis=0), ORANGE))
        return Chart("Power traded", traces, charts.by_interval(self.horizon, "Power (kW)"))

    def _prices(self) -> Iterator[Block]:
        count, traces = self.horizon.intervals, []
        if self.trades:
            traces += charts.band("range", self.trades.least("price"), self.trades.most("price"), BLUE)
        tariffs = list(filter(None, (agent.tariff(self.scenario.grid) for agent in self.scenario.agent)))
        for key, verb, colour, dash in (
            ("buy_price", "sells", RED, "dash"),
            ("sell_price", "buys", GREEN, "dot"),
        ):
            prices = np.unique([spread(getattr(tariff, key), count) for tariff in tariffs], axis=0)
            if len(prices) > 1:
                traces += charts.band(f"a retailer {verb} at", prices.min(axis=0), prices.max(axis=0), colour)
            elif tariffs:
                traces.append(charts.line(f"retailer {verb} at", prices[0], colour, dash=dash))
        if self.trades:
            volume = self.trades.total("kw")
            mean = self.trades.total("price", weight="kw") / np.where(volume > 0, volume, np.nan)
            traces.append(charts.line("peers' mean", mean, BLUE))
        if self.schedule and traces:
            layout = charts.by_interval(self.horizon, f"Price ({self.per_kwh})")
            yield Chart("Prices against the tariff", traces, layout, "The mean is weighted by energy.")
        low, high = self.schedule.least("network_price"), self.schedule.most("network_price")
        if np.nan_to_num([low, high]).any():
            traces = [charts.line("highest", high, PINK), charts.line("lowest", low, BLUE)]
            layout = charts.by_interval(self.horizon, f"Network price ({self.per_kwh})")
            yield Chart(
                "Network prices",
                traces,
                layout,
                "What feeding in costs, over the agents' buses. Drawing earns as much.",
            )

    def _agents(self) -> Iterator[Block]:
        if agents := self.schedule.by("agent"):
            yield self._injections(agents)
            yield self._schedules(agents)
        if rows := stored_rows(self.result, "bills.csv"):
            gains = [number(row, "retailer_only") - number(row, "total") for row in rows]
            if np.isfinite(gains).any():
                trace = charts.bars("saving", gains, BLUE, x=charts.labels(row["agent"] for row in rows))
                layout = {
                    "xaxis": charts.names_axis("Agent"),
                    "yaxis": charts.axis(f"Saving ({self.currency})"),
                }
                note = "Its bill with the retailer only, at the same network prices, less its bill here."
                yield Chart("What each agent saved", [trace], layout, note, wide=len(rows) > 12, height=260)
            yield bills(rows, self.currency)
        yield from self._contracts()

    def _injections(self, agents: dict[str, Timed]) -> Chart:
        z = [rows.total("p_kw") for rows in agents.values()]
        trace = charts.heatmap(z, "kW", "%{y}, at %{x}", signed=True, y=charts.labels(agents))
        layout = charts.by_row(charts.interval_axis(self.horizon), "Agent")
        note = f"{counted(len(agents), 'agent')}. Blue feeds in, orange draws."
        return Chart(
            "Everyone's net power", [trace], layout, note, height=charts.rows_height(len(agents)) + 36
        )

    def _schedules(self, agents: dict[str, Timed]) -> Chart:
        views = schedules(agents, timed(self.result, "devices.csv"), "sold to peers", "peer_kw", BLUE)
        layout = charts.by_interval(self.horizon, "Power (kW)")
        note = "Generation and sales are positive."
        return Chart("One agent's schedule", [], layout, note, views, height=charts.rows_height(len(agents)))


def _largest(values: dict[K, float], count: int) -> dict[K, float]:
    return dict(sorted(values.items(), key=lambda item: -item[1])[:count])


def _span(series: Series | None) -> Any:
    if series is None:
        return ""
    low, high = float(np.min(series)), float(np.max(series))
    return Number(low, f"{low:.4g}") if low == high else f"{low:.3g} to {high:.3g}"


REPORT = MarketReport
