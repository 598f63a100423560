"""Pages as HTML. A page may run its own two scripts and nothing else, and loads nothing from outside."""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

from peerwatt import __version__
from peerwatt._report.blocks import Chart, Folded, Json, Number, Page
from peerwatt.outcome._text import json_text, printable

_ASSETS = files("peerwatt._report") / "assets"


def render(page: Page, *, live: bool = False, controls: str = "") -> str:
    """The whole document. A live one keeps asking its server for `content`, and its `controls` stay."""
    state = content(page)
    scripts = _scripts()[not (live or state["charts"]) :]  # A page without charts is spared plotly.
    hashes = " ".join(f"'sha256-{_digest(script)}'" for script in scripts)
    policy = f"default-src 'none'; script-src {hashes}; style-src 'unsafe-inline'; img-src data: blob:"
    return _template("page.html.j2").render(
        title=page.title,
        policy=policy + ("; connect-src 'self'" if live else ""),
        style=Markup((_ASSETS / "page.css").read_text("utf-8")),
        body=Markup(state["html"]),
        charts=Markup(json_text(state["charts"], indent=None).replace("<", "\\u003c")),
        scripts=[Markup(script) for script in scripts],
        live=live,
        controls=Markup(controls),
    )


def content(page: Page) -> Json:
    """The page's body, and its charts by the key of the element that each is drawn in."""
    charts: Json = {}

    def place(section: str, chart: Chart) -> str:
        key = f"{section}/{chart.title}"
        while key in charts:
            key += "'"
        views = vars(chart.views) if chart.views else None
        charts[printable(key)] = {"traces": chart.traces, "layout": chart.layout, "views": views}
        return key

    html = _template("body.html.j2").render(page=page, place=place, version=__version__)
    return {"html": html, "charts": charts}


@cache
def _scripts() -> tuple[str, ...]:
    plotly = (files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")
    return plotly, (_ASSETS / "page.js").read_text("utf-8")


def _digest(script: str) -> str:
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def _inert(value: Any) -> Any:
    if isinstance(value, Markup) or not isinstance(value, str):
        return value
    return printable(value)


@cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_inert,
    )
    environment.tests["figure"] = lambda value: isinstance(value, Number)
    environment.tests["folded"] = lambda value: isinstance(value, Folded)
    return environment.from_string((_ASSETS / name).read_text("utf-8"))
