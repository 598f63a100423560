"""Devices' power, stacked by kind, in the same colours in every scheme."""

from collections.abc import Iterable, Mapping

from peerwatt.outcome._report import charts
from peerwatt.outcome._report.blocks import Json
from peerwatt.outcome._report.tables import Timed

_KINDS = {
    "load": ("load", charts.GREY),
    "flexible_load": ("flexible load", "#5b6773"),
    "pv": ("PV", charts.ORANGE),
    "wind": ("wind", charts.SKY),
    "generator": ("generator", charts.RED),
    "battery": ("battery", charts.GREEN),
    "vehicle": ("vehicle", charts.PINK),
    "shiftable_load": ("shiftable load", charts.BLUE),
}


def kind_style(kind: str) -> tuple[str, str]:
    """A kind's name and colour."""
    return _KINDS.get(kind, (kind.replace("_", " "), charts.YELLOW))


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
