"""The feeder, drawn as a one-line diagram with its voltages and loadings."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from peerwatt._report import charts
from peerwatt._report.blocks import Block, Chart, Json, Views
from peerwatt._report.charts import BLUE, GREY, INK, ORANGE, RED, SKY, label
from peerwatt._report.numbers import amount, percent
from peerwatt._report.tables import Timed
from peerwatt.feeder._model import PHASES
from peerwatt.netmanager._powerflow import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU
from peerwatt.protocol._program import Floats
from peerwatt.scenario._common import FeederSection
from peerwatt.schema._values import Horizon

LOADING_LIMIT = 1 + LOADING_TOLERANCE
_LOADING_CLASSES = (
    (0.5, "under 50 %", "#b9c2cb", 2),
    (0.8, "50 to 80 %", SKY, 3.5),
    (LOADING_LIMIT, "80 to 100 %", ORANGE, 5),
    (np.inf, "overloaded", RED, 8),
)
_MOST_LABELS = 160  # More name every bus, and overlap.
_MOST_POINTS = 60_000  # More show every interval, and make the page heavier.


@dataclass(frozen=True)
class Flows:
    """Arrays are [bus or line, interval]. A line with no rating has NaN for its loading."""

    buses: list[str]
    voltage: Floats
    lines: list[tuple[str, str]]
    loading: Floats
    by_phase: bool = False
    """If so, each figure is that of the phase nearest to a limit."""

    def outside(self, section: FeederSection) -> Floats:
        """How far each voltage is past its limits. The slack has none."""
        excess = np.maximum(section.v_min_pu - self.voltage, self.voltage - section.v_max_pu)
        excess[self.buses.index(section.network.slack)] = -np.inf
        return excess


def read_flows(network: Timed, section: FeederSection) -> Flows:
    buses = network.where("element", "bus").by("id")
    lines = network.where("element", "line").by("id").values()
    low, high = np.array(
        [[own.least("voltage_pu"), own.most("voltage_pu")] for own in buses.values()]
    ).swapaxes(0, 1)
    return Flows(
        list(buses),
        np.asarray(np.where(low - section.v_min_pu < section.v_max_pu - high, low, high), float),
        [(line.rows[0]["from_bus"], line.rows[0]["to_bus"]) for line in lines],
        np.array([line.most("loading") for line in lines]).reshape(len(lines), network.intervals),
        "phase" in network.rows[0],
    )


def phase_blocks(
    network: Timed, section: FeederSection, most_unbalance: float | None, horizon: Horizon
) -> Iterator[Block]:
    buses, traces = network.where("element", "bus"), []
    for phase, colour in zip(PHASES, charts.PALETTE, strict=False):
        own, group = buses.where("phase", phase), {"legendgroup": phase}
        traces.append(charts.line(f"phase {phase}", own.most("voltage_pu"), colour) | group)
        traces.append(
            charts.line(f"phase {phase}", own.least("voltage_pu"), colour) | group | {"showlegend": False}
        )
    layout = charts.by_interval(horizon, "Voltage (pu)")
    yield Chart(
        "Phase voltages", traces + _band(section, horizon), layout, "The highest and the lowest of all buses."
    )
    traces = [charts.line("highest", 100 * buses.most("unbalance"), BLUE)]
    traces += [charts.limit("limit", 100 * most_unbalance, horizon.intervals)] if most_unbalance else []
    layout = charts.by_interval(horizon, charts.axis("Unbalance (%)", rangemode="tozero"))
    yield Chart("Voltage unbalance", traces, layout, "The negative over the positive sequence.")


def _band(section: FeederSection, horizon: Horizon) -> list[Json]:
    return [
        charts.limit("limits", section.v_min_pu, horizon.intervals, legendgroup="limit"),
        charts.limit("limits", section.v_max_pu, horizon.intervals, legendgroup="limit", showlegend=False),
    ]


def feeder_blocks(flows: Flows, section: FeederSection, horizon: Horizon) -> Iterator[Block]:
    yield diagram(flows, section, horizon, "The feeder")
    if not flows.by_phase:
        yield _voltages(flows, section, horizon)
    if np.isfinite(flows.loading).any():
        yield _loadings(flows, horizon)


def diagram(flows: Flows, section: FeederSection, horizon: Horizon, title: str) -> Chart:
    return _Diagram(flows, section, horizon).chart(title)


def _voltages(flows: Flows, section: FeederSection, horizon: Horizon) -> Chart:
    limited = [bus != section.network.slack for bus in flows.buses]
    voltage = flows.voltage[limited] if any(limited) else flows.voltage
    traces = [
        charts.line("highest", np.fmax.reduce(voltage), BLUE),
        charts.line("lowest", np.fmin.reduce(voltage), ORANGE),
        *_band(section, horizon),
    ]
    return Chart(
        "Voltages", traces, charts.by_interval(horizon, "Voltage (pu)"), "Over all buses but the root."
    )


def _loadings(flows: Flows, horizon: Horizon) -> Chart:
    peaks = np.nan_to_num(np.fmax.reduce(flows.loading, axis=1), nan=-1)
    busiest = [at for at in np.argsort(-peaks, kind="stable")[:3] if peaks[at] >= 0]
    traces = [
        charts.line(" – ".join(flows.lines[at]), 100 * flows.loading[at], colour)
        for at, colour in zip(busiest, charts.PALETTE, strict=False)
    ]
    traces.append(charts.limit("rating", 100, horizon.intervals))
    layout = charts.by_interval(horizon, charts.axis("Loading (% of rating)", rangemode="tozero"))
    return Chart("Line loadings", traces, layout, "The lines with the highest peaks.")


class _Diagram:
    def __init__(self, flows: Flows, section: FeederSection, horizon: Horizon) -> None:
        self.flows, self.section, self.horizon = flows, section, horizon
        self.at = positions(section.network.slack, flows.buses, flows.lines)
        self.rated = bool(np.isfinite(flows.loading).any())
        self.outside = flows.outside(section)
        self.marker_size = 13 if len(flows.buses) <= 60 else 10 if len(flows.buses) <= 400 else 6

    def chart(self, title: str) -> Chart:
        half_band = (self.section.v_max_pu - self.section.v_min_pu) / 2
        stress = np.fmax.reduce(np.vstack([1 + self.outside / half_band, self.flows.loading]))
        worst_first = np.argsort(-np.nan_to_num(stress), kind="stable").tolist()
        shown = sorted(worst_first[: max(4, _MOST_POINTS // len(self.flows.buses))])
        views = Views(
            "Time" if self.horizon.start else "Interval",
            [self._caption(interval) for interval in shown],
            [self._view(interval) for interval in shown],
            start=shown.index(worst_first[0]),
            slider=True,
        )
        note = "From an AC power flow; not to scale. It opens on the most strained interval."
        note += " Each bus and line shows the phase that is nearest to a limit." * self.flows.by_phase
        if len(shown) < len(worst_first):
            note += f" Only the {len(shown)} most strained intervals are drawn."
        rows = 1 + max(row for _, row in self.at.values())
        layout = {
            "xaxis": {"visible": False},
            "yaxis": {"visible": False, "range": [rows - 0.5, -0.9]},
            "hovermode": "closest",
            "margin": {"l": 30, "b": 4},
        }
        height = min(760, max(260, 70 + 32 * rows))
        return Chart(title, self._traces(), layout, note, views, wide=len(self.at) > 15, height=height)

    def _caption(self, interval: int) -> str:
        voltage = self.flows.voltage[:, interval]
        span = f"{amount(np.fmin.reduce(voltage), 3)} to {amount(np.fmax.reduce(voltage), 3)} pu"
        text = f"{charts.when(self.horizon, interval).removeprefix('interval ')}: {span}"
        if self.rated:
            text += f", loadings up to {percent(np.fmax.reduce(self.flows.loading[:, interval]), 0)}"
        return text

    def _traces(self) -> list[Json]:
        """What is the same in every interval, in the order of `_view`."""
        lines: list[Json] = [
            {"mode": "lines", "name": name, "line": {"color": colour, "width": width}, "hoverinfo": "skip"}
            | {"showlegend": self.rated}
            for _, name, colour, width in _LOADING_CLASSES
        ]
        unrated = {
            "mode": "lines",
            "name": "no rating",
            "line": {"color": GREY, "width": 1},
            "hoverinfo": "skip",
        }
        middles = [np.mean([self.at[start], self.at[end]], axis=0) for start, end in self.flows.lines]
        line_tips = {
            "mode": "markers",
            "x": [middle[0] for middle in middles],
            "y": [middle[1] for middle in middles],
            "text": [label(" – ".join(ends)) for ends in self.flows.lines],
            "marker": {"opacity": 0, "color": GREY},
            "hovertemplate": "line %{text}: %{customdata} %<extra></extra>",
            "showlegend": False,
            "visible": self.rated,
        }
        ring = {"symbol": "diamond-open", "size": self.marker_size + 9, "color": RED, "line": {"width": 2}}
        outside = {"mode": "markers", "name": "voltage outside limits", "marker": ring, "hoverinfo": "skip"}
        return [*lines, unrated, line_tips, outside, self._buses()]

    def _buses(self) -> Json:
        slack, count = self.section.network.slack, len(self.flows.buses)
        return {
            "mode": "markers+text" if count <= _MOST_LABELS else "markers",
            "x": [self.at[bus][0] for bus in self.flows.buses],
            "y": [self.at[bus][1] for bus in self.flows.buses],
            "text": [label(bus) + (" (root)" if bus == slack else "") for bus in self.flows.buses],
            "textposition": ["top left" if bus == slack else "top right" for bus in self.flows.buses],
            "textfont": {"size": 11 if count <= 60 else 9},
            "cliponaxis": False,
            "hovertemplate": "bus %{text}: %{marker.color:.4f} pu<extra></extra>",
            "showlegend": False,
            "marker": {
                "size": self.marker_size,
                "symbol": ["square" if bus == slack else "circle" for bus in self.flows.buses],
                "line": {"color": INK, "width": 1},
                "colorscale": charts.DIVERGING,
                "cmin": self.section.v_min_pu,
                "cmax": self.section.v_max_pu,
                "colorbar": charts.colour_bar("Voltage (pu)"),
            },
        }

    def _view(self, interval: int) -> list[Json]:
        loading = self.flows.loading[:, interval]
        # NaN sorts after every bound, which makes the unrated lines the last class.
        classes = np.searchsorted([bound for bound, *_ in _LOADING_CLASSES], loading)
        lines = [self._segments(np.flatnonzero(classes == kind).tolist()) for kind in range(5)]
        outside = np.flatnonzero(self.outside[:, interval] > VOLTAGE_TOLERANCE_PU)
        spots = [self.at[self.flows.buses[bus]] for bus in outside]
        return [
            *(segments if segments["x"] else {"x": [None], "y": [None]} for segments in lines[:-1]),
            lines[-1],
            {"customdata": charts.points((100 * loading).round(1))},
            {"x": [x for x, _ in spots], "y": [y for _, y in spots]},
            {"marker": {"color": charts.points(self.flows.voltage[:, interval])}},
        ]

    def _segments(self, lines: list[int]) -> Json:
        ends = [(self.at[start], self.at[end]) for start, end in (self.flows.lines[line] for line in lines)]
        return {name: [at for a, b in ends for at in (a[k], b[k], None)] for k, name in enumerate("xy")}


def positions(
    slack: str, buses: Sequence[str], lines: Iterable[tuple[str, str]]
) -> dict[str, tuple[int, int]]:
    """Each bus's column and row: the slack on the left, the longest path straight, and branches below it.

    No two lines of a radial feeder cross.
    """
    children = _tree(slack, lines)
    place: dict[str, tuple[int, int]] = {}
    lowest: defaultdict[int, int] = defaultdict(lambda: -1)
    branches = [(slack, 0, -1)]
    while branches:  # A stack, so the branch furthest out is drawn first and later ones pass beneath it.
        start, first_column, parent_row = branches.pop()
        path = [start]
        while children[path[-1]]:
            path.append(children[path[-1]][0])
        columns = range(first_column, first_column + len(path))
        row = 1 + max(parent_row, *(lowest[column] for column in columns))
        for bus, column in zip(path, columns, strict=True):
            place[bus], lowest[column] = (column, row), row
            branches += [(child, column + 1, row) for child in children[bus][1:]]
    apart = [bus for bus in buses if bus not in place]
    return place | {bus: (column, max(lowest.values()) + 1) for column, bus in enumerate(apart)}


def _tree(root: str, lines: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """Each bus's children in a spanning tree, the one with the longest path beyond it first."""
    neighbours = defaultdict(list)
    for start, end in lines:
        neighbours[start].append(end)
        neighbours[end].append(start)
    children: dict[str, list[str]] = {root: []}
    order = [root]
    for bus in order:
        for other in neighbours[bus]:
            if other not in children:
                children[other] = []
                children[bus].append(other)
                order.append(other)
    reach: dict[str, int] = {}
    for bus in reversed(order):
        children[bus].sort(key=reach.__getitem__, reverse=True)
        reach[bus] = 1 + max((reach[child] for child in children[bus]), default=0)
    return children
