"""Devices' power, stacked by kind, in the same colours in every scheme."""

from collections.abc import Iterable, Mapping
from itertools import cycle

from peerwatt.devices._kinds import KINDS
from peerwatt.outcome._report import charts
from peerwatt.outcome._report.blocks import Json
from peerwatt.outcome._report.charts import BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY, YELLOW
from peerwatt.outcome._report.tables import Timed

_COLOURS = (GREY, "#5b6773", ORANGE, SKY, RED, GREEN, PINK, YELLOW, BLUE, "#8c3b00", "#332288", "#44aa99")
"""In the order of the registry."""


def kind_style(kind: str) -> tuple[str, str]:
    """A kind's name and colour."""
    colour = dict(zip(KINDS, cycle(_COLOURS), strict=False)).get(kind, YELLOW)
    return "PV" if kind == "pv" else kind.replace("_", " "), colour


def most_varied(agents: Iterable[str], devices: Mapping[str, Timed]) -> int:
    """The position of the agent with the most kinds of device, whose schedule has the most to show."""
    kinds = [len(devices[agent].by("kind")) if agent in devices else 0 for agent in agents]
    return kinds.index(max(kinds))


def stacked_by_kind(devices: Timed, column: str = "p_kw") -> list[Json]:
    traces = []
    for kind, rows in devices.by("kind").items():
        name, colour = kind_style(kind)
        traces.append(charts.bars(name, rows.total(column), colour, showlegend=True))
    return traces
