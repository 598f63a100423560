"""What each scheme adds to a report, and the parts that they share: bills, and devices by kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import cycle
from typing import ClassVar, TypeAlias

from peerwatt._report import charts
from peerwatt._report.blocks import Block, Card, Cell, Json, Listing, Views
from peerwatt._report.charts import BLUE, GREEN, GREY, INK, ORANGE, PINK, RED, SKY, YELLOW
from peerwatt._report.numbers import cell, decimals_for
from peerwatt._report.tables import Row, Timed, number
from peerwatt.devices._kinds import KINDS
from peerwatt.outcome._stored import StoredResult

Topics: TypeAlias = dict[str, Callable[[], Iterable[Block]]]
_HEADINGS = {
    "preliminary_total": "Without balancing",
    "p2p": "Peers",
    "grid": "Retailer",
    "own_cost": "Own cost",
    "retailer_only": "With the retailer only",
}
_COLOURS = (GREY, "#5b6773", ORANGE, SKY, RED, GREEN, PINK, YELLOW, BLUE, "#8c3b00", "#332288", "#44aa99")
"""In the order of the registry."""


class SchemeReport(ABC):
    name: ClassVar[str]
    questions: ClassVar[tuple[str, ...]]
    """Those that `cards` answers, which a run that did not clear leaves open."""

    def __init__(self, result: StoredResult) -> None:
        self.result = result
        self.summary = result.summary
        self.horizon = result.scenario.horizon
        self.currency = result.scenario.currency
        self.per_kwh = f"{self.currency}/kWh"

    @property
    def stands(self) -> bool:
        """Whether the tables hold what the participants agreed on."""
        return bool(self.summary["status"] == "converged")

    @abstractmethod
    def cards(self) -> list[Card]:
        """The answers for a result that stands."""

    @abstractmethod
    def topics(self) -> Topics:
        """Each section's title and blocks. A section with no blocks is left out."""


def bills(rows: Sequence[Row], currency: str, party: str = "Agent", note: str = "") -> Listing:
    """Every column of `bills.csv`, whichever the scheme has."""
    who, *items = [name for name in rows[0] if any(row[name] for row in rows)]
    decimals = decimals_for(max(abs(number(row, "total" if "total" in row else "to_pay")) for row in rows))
    columns = (party, *(_HEADINGS.get(item, item.replace("_", " ").capitalize()) for item in items))
    cells: list[list[Cell]] = [
        [row[who], *(cell(number(row, item), decimals) for item in items)] for row in rows
    ]
    note = f"In {currency}; paying is positive. {note} Click a heading to sort."
    return Listing("Bills", columns, cells, note, wide=True)


def kind_style(kind: str) -> tuple[str, str]:
    """A kind's name and colour."""
    colour = dict(zip(KINDS, cycle(_COLOURS), strict=False)).get(kind, YELLOW)
    return "PV" if kind == "pv" else kind.replace("_", " "), colour


def schedules(agents: Mapping[str, Timed], devices: Timed, name: str, column: str, colour: str) -> Views:
    """Each agent's devices, its net power and one more line. The first shown has the most kinds of device."""
    by_agent, traces, kinds = devices.by("agent"), [], []
    for agent, rows in agents.items():
        bars = stacked_by_kind(by_agent[agent]) if agent in by_agent else []
        net, other = rows.total("p_kw"), rows.total(column)
        traces.append([*bars, charts.line("net", net, INK), charts.line(name, other, colour, dash="dot")])
        kinds.append(len(bars))
    return Views("Agent", list(agents), traces, kinds.index(max(kinds)))


def stacked_by_kind(devices: Timed, column: str = "p_kw") -> list[Json]:
    traces = []
    for kind, rows in devices.by("kind").items():
        name, colour = kind_style(kind)
        traces.append(charts.bars(name, rows.total(column), colour, showlegend=True))
    return traces
