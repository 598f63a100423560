"""Traces and layouts for plotly.js, in one style. Okabe and Ito's colours suit colour-blind readers."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from peerwatt._report.blocks import Json
from peerwatt.outcome._clock import clock
from peerwatt.outcome._text import json_data, printable
from peerwatt.schema._values import Horizon

BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
SKY, PINK, YELLOW, GREY, INK = "#56b4e9", "#cc79a7", "#f0e442", "#98a2ad", "#1c2733"
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, RED, YELLOW, GREY)
RISING = [[0, "#dcebf6"], [0.15, "#a3d0ee"], [0.5, "#3d97cc"], [1, "#08306b"]]
DIVERGING = [[0, "#8c3b00"], [0.25, "#f0a640"], [0.5, "#f7f7f7"], [0.75, "#62abd9"], [1, "#08407f"]]


def label(text: object) -> str:
    """Plotly reads some HTML in labels, and `%{...}` in templates."""
    return html.escape(printable(text), quote=False).replace("%{", "%&#123;")


def labels(texts: Iterable[object]) -> list[str]:
    return [label(text) for text in texts]


def points(values: ArrayLike) -> Any:
    """Six significant digits of the largest value: it keeps pages small, and solver noise off the axes."""
    array = np.asarray(values, dtype=float)
    largest = np.abs(array[np.isfinite(array)]).max(initial=0.0)
    return json_data(array.round(min(9, 5 - int(np.floor(np.log10(largest))))) + 0.0 if largest else array)


def line(name: str, y: ArrayLike, colour: str, *, dash: str = "solid", width: float = 2, **more: Any) -> Json:
    """One value an interval, held over that interval."""
    style = {"color": colour, "width": width, "dash": dash, "shape": "hvh"}
    return {"type": "scatter", "mode": "lines", "name": label(name), "y": points(y), "line": style, **more}


def curve(name: str, x: Sequence[float], y: Sequence[float | None], colour: str, **style: Any) -> Json:
    """Values that may span many orders of magnitude, so each keeps its own digits."""
    return {
        "type": "scatter",
        "mode": "lines" if len(x) > 1 else "markers",
        "name": label(name),
        "x": list(x),
        "y": [None if value is None else float(f"{value:.4g}") for value in y],
        "connectgaps": True,
        "line": {"color": colour, "width": 2, **style},
        "marker": {"color": colour},
    }


def band(name: str, low: ArrayLike, high: ArrayLike, colour: str) -> list[Json]:
    edge: Json = {"line": {"width": 0, "shape": "hvh"}, "legendgroup": name, "hoverinfo": "skip"}
    return [
        line(name, low, colour, showlegend=False, **edge),
        line(name, high, colour, fill="tonexty", fillcolor=f"{colour}33", **edge),
    ]


def bars(name: str, y: ArrayLike, colour: str | Sequence[str], **more: Any) -> Json:
    return {"type": "bar", "name": label(name), "y": points(y), "marker": {"color": colour}, **more}


def heatmap(z: ArrayLike, unit: str, hover: str, *, signed: bool = False, **more: Any) -> Json:
    largest = float(np.abs(np.nan_to_num(np.asarray(z, dtype=float))).max(initial=0)) or 1.0
    return {
        "type": "heatmap",
        "z": points(z),
        "colorscale": DIVERGING if signed else RISING,
        "colorbar": colour_bar(unit),
        "hovertemplate": f"{hover}: %{{z:,.4~r}} {label(unit)}<extra></extra>",
        "hoverongaps": False,
        "zmin": -largest if signed else 0,
        "zmax": largest,
        **more,
    }


def rows_height(rows: int, each: int = 12) -> int:
    """Pixels for a heat map. Past the cap, plotly names only every n-th row."""
    return min(560, max(240, 70 + each * rows))


def colour_bar(title: str) -> Json:
    return {"title": {"text": label(title), "side": "right"}, "thickness": 10, "outlinewidth": 0}


def axis(title: str, **more: Any) -> Json:
    return {"title": {"text": label(title)}, **more}


def names_axis(title: str, **more: Any) -> Json:
    """Ids stay names even where they look like numbers or dates."""
    return axis(title, type="category", showgrid=False, tickfont={"size": 10}, **more)


def log_axis(title: str) -> Json:
    return axis(title, type="log", tickformat=",~g", hoverformat=",.4~g", nticks=5)


def when(horizon: Horizon, interval: int) -> str:
    """Its time on the clock if the horizon has a start, with the date where that is needed."""
    if horizon.start is None:
        return f"interval {interval}"
    return clock(horizon, interval)[11 if horizon.intervals * horizon.hours <= 25 else 5 : 16]


def interval_axis(horizon: Horizon) -> Json:
    """Traces are drawn over the intervals' numbers. With a start, ticks and hovers show the clock instead."""
    count, most = horizon.intervals, 13 if horizon.start is None else 8
    steps = (1, 2, 4, 8, 12, 24) if horizon.start is None else (1, 2, 4, 8, 12, 16, 24, 48, 96, 192, 672)
    step = next((step for step in steps if count <= most * step), None)
    style: Json = {"range": [-0.5, count - 0.5], "showgrid": False, "zeroline": False}
    style |= {"dtick": step} if step else {}
    if horizon.start is None:
        return axis(f"Interval ({horizon.minutes:g} min each)", **style)
    aliases = {str(at): when(horizon, at) for at in range(count)}
    return axis(
        f"Time, from {clock(horizon, 0)[:10]}", labelalias=aliases, tickformat="d", hoverformat="d", **style
    )


def by_interval(horizon: Horizon, y: str | Json, **more: Any) -> Json:
    y_axis = axis(y) if isinstance(y, str) else y
    return {"xaxis": interval_axis(horizon), "yaxis": y_axis, "hovermode": "x unified", **more}


def by_row(x_axis: Json, rows: str, **more: Any) -> Json:
    """For a heat map whose rows have names, the first at the top."""
    return {"xaxis": x_axis, "yaxis": names_axis(rows, autorange="reversed"), **more, "margin": {"t": 12}}


def round_axis(rounds: Sequence[int]) -> Json:
    whole = {"dtick": 1} if max(rounds) - min(rounds) < 10 else {}
    return axis("Round", rangemode="nonnegative", **whole)


def by_round(rounds: Sequence[int], y: Json, **more: Any) -> Json:
    return {"xaxis": round_axis(rounds), "yaxis": y, "hovermode": "x unified", **more}


def limit(name: str, value: float, intervals: int, **more: Any) -> Json:
    style = {"color": RED, "width": 1.5, "dash": "dash"}
    edges = [-0.5, intervals - 0.5]
    return line(name, [value, value], RED, x=edges, line=style, hoverinfo="skip", **more)


def marks(rounds: Iterable[int]) -> list[Json]:
    """Upright lines, for the rounds in which something was decided."""
    style = {"color": RED, "width": 1, "dash": "dot"}
    return [
        {"type": "line", "x0": at, "x1": at, "yref": "paper", "y0": 0, "y1": 1, "line": style}
        for at in sorted(set(rounds))[:40]
    ]
