"""Writes scenario.md from the schema: each field's type, bounds, default and docstring. Run `make docs`."""

import ast
import inspect
import json
import re
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from peerwatt.community._files.market import PUBLIC_KEYS, Community, Member
from peerwatt.community._service.home.settings import Home, Input
from peerwatt.community._settlement.meters import MeterFile
from peerwatt.devices._kinds import KINDS, Portfolio
from peerwatt.protocol._schemes import DEFAULT_SCHEME, SCHEMES
from peerwatt.readers._references import ForecastReference, Reference, SampleReference, TimeFormat
from peerwatt.readers._tables.exporter import Exporter
from peerwatt.scenario._common import FeederSection, ScenarioBase
from peerwatt.scenario._load import scheme_class
from peerwatt.schema._faults import model_in
from peerwatt.schema._values import Samples, Section, Series

PAGE = Path(__file__).parents[1] / "scenario.md"

_OPENING = """\
# Scenario reference

<!-- Generated from the schema by `make docs`. Edit the fields' docstrings, not this page. -->

This page lists every key of a scenario, and of the files that a community and its meters add.
A scenario is a TOML file. Paths in it are relative to the file, and prices are per kWh in its `currency`.
Intervals count from 0. `peerwatt init` writes one to edit, and `peerwatt check` reports all its faults at
once, each with its file, key and remedy. [Tables](tables.md) covers the files that it can point at.

Types are strict: `"12"` and `true` are not numbers, though a whole number may stand for an id or a bus. An
unknown key is an error, and so is a number out of its range. A *share* lies between 0 and 1.
An id is any text of 1 to 64 characters but `supervisor` and `network-manager`.

A **series** is a value that may vary in time, in one of three forms:

```toml
buy_price = 0.30                            # the same in every interval
buy_price = [0.10, 0.40]                    # one number an interval
kw = { series = "farm_dairy", scale = 40 }  # a column of the [series] table
```

**Samples** are a list of such lists, one a day, or `{ series = "pv_1", scale = 60, days = 40 }` for the same
intervals of the days before the horizon.

## Changing a key from the command line

`--set KEY=VALUE` repeats. The value is TOML, or else bare text. Error messages spell keys the same way.

```sh
peerwatt check ieee37 --set market.max_rounds=50 --set market.partners=nearest
peerwatt check ieee37 --set agent.7.reliability_weight=3 --set 'agent.*.pv.*.curtailable=false'
peerwatt check ieee37 --set 'feeder.line=[{from_bus=702, to_bus=703, failures_per_year=2}]'
```

| in a key | picks |
| --- | --- |
| `agent.7` | The agent whose id is 7. Quote an id that holds `.` or `=`: `agent."a.b"` |
| `pv.0` | The first entry of a list without ids. The position after the last adds an entry |
| `*` | Every entry that has the rest of the path |

The value `null` removes a key or a table, as in `--set grid=null`.
"""
_DEVICES = """\
Every kind of device works in every scheme. The headings name them as an agent's. In the microgrid scheme they
belong to a party instead, as in `[[microgrid.battery]]`."""
_COMMUNITY = """\
[One market by hand](one-market.md) shows these files at work. Each begins with `format_version = 1`.

| file | holds |
| --- | --- |
| `market.toml` | A market's scenario with `[community]`, and with no `[feeder]` or `[series]` |
| `host.toml` | `[feeder]`, an `[[agent]]` for each member with only a meter, and a `[series]` |
| `agent.toml` | One `[[agent]]` with its contract and devices or `trader`, a `[series]`, and `[home]` |

Without a tariff in `[grid]`, the market file needs `market.price_scale`."""
_MEMBER = f"Besides these keys, it takes only `id`, {', '.join(f'`{key}`' for key in PUBLIC_KEYS[:-1])}."
_HEAD = ("| key | type | default | meaning |", "| --- | --- | --- | --- |")
_UNITS = (
    ("_per_km_year", "1/(km·year)"),
    ("_per_year", "1/year"),
    ("_kw_per_hour", "kW/h"),
    ("_per_kw", ""),
    ("_ohm", "Ω"),
    ("_kv", "kV"),
    ("_fee", "per kWh"),
    ("_wear_cost", "per kWh"),
    ("_kwh", "kWh"),
    ("_kw", "kW"),
    ("_kvar", "kvar"),
    ("_kva", "kVA"),
    ("_pu", "pu"),
    ("_hours", "h"),
    ("_minutes", "min"),
    ("_a", "A"),
    ("_s", "s"),
    ("_peak_price", "per kW"),
    ("_price", "per kWh"),
)
_NAMES = {float: "number", int: "whole number", str: "text", bool: "true or false"}


def render() -> str:
    page = _Page()
    page.chapter("All schemes", ScenarioBase, ())
    page.table("A series from a table", Reference, (), skip=TimeFormat)
    page.table("A forecast", ForecastReference, ())
    page.table("Samples from a table", SampleReference, ())
    page.table("An exporter", Exporter, ())
    page.chapter("Every feeder", FeederSection, ("feeder",))
    page.devices()
    for scheme in SCHEMES:
        page.chapter(f'`scheme = "{scheme}"`', scheme_class(scheme), ())
    page.community()
    return "\n".join([_OPENING, *page.lines])


class _Page:
    """Each kind of table is described once, where it is first met."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._titles: dict[type[BaseModel], str] = {}

    def chapter(self, title: str, model: type[BaseModel], path: tuple[str, ...]) -> None:
        self._scheme = model.model_fields["scheme"].default if "scheme" in model.model_fields else None
        self.table(title, model, path, level="##")

    def devices(self) -> None:
        self.lines += ["## Devices", "", _DEVICES, ""]
        for kind in dict.fromkeys(KINDS.values()):
            keys = [key for key in KINDS if KINDS[key] is kind]
            self.table(" and ".join(f"`[[agent.{key}]]`" for key in keys), kind, ("agent", keys[0]))

    def community(self) -> None:
        self.lines += ["## A community's files", "", _COMMUNITY, ""]
        self.table("`[community]`", Community, ("community",))
        self.lines += ["### `[[agent]]` in the market file", "", _MEMBER, "", *_HEAD]
        own = {key: Member.model_fields[key] for key in Member.__annotations__ if key != "rules"}
        self.lines += [*(self._row(Member, key, spec, ("agent",)) for key, spec in own.items()), ""]
        self.table("`[home.input.NAME]`", Input, ("home", "input"))
        self.table("`[home]`", Home, ("home",))
        self.table("A file of meters", MeterFile, (), level="##")

    def table(
        self,
        title: str,
        model: type[BaseModel],
        path: tuple[str, ...],
        *,
        level: str = "###",
        skip: type[BaseModel] = Section,
    ) -> None:
        title = self._titles[model] = self._unique(title)
        known = [each for each in model.__mro__[1:] if each in self._titles]
        bases = [each for each in known if not any(issubclass(one, each) for one in known if one is not each)]
        words = [_flat(model.__doc__ or "")]
        if issubclass(model, Portfolio) and not any(issubclass(base, Portfolio) for base in bases):
            words.append("It may own any of the [devices](#devices).")
        if bases:
            shared = " and ".join(map(self._link, bases))
            words.append(f"It also takes the keys of {shared}.")
        self.lines += [f"{level} {title}", "", *([" ".join(words).strip(), ""] if any(words) else [])]
        owner = issubclass(model, Portfolio)
        fields = {
            key: spec
            for key, spec in model.model_fields.items()
            if all(_is_new(key, spec, base) for base in bases or [skip]) and not (owner and key in KINDS)
        }
        rows = [self._row(model, key, spec, path) for key, spec in fields.items()]
        rows = [row for row in rows if not re.search(r"\|  \| See `\S+`\. \|$", row)]  # Its heading follows.
        if rows:
            self.lines += [*_HEAD, *rows, ""]
        for key, spec in fields.items():
            inner = model_in(spec.annotation)
            if inner and issubclass(inner, Section) and inner not in self._titles:
                self.table(_header((*path, key), spec), inner, (*path, key))
        if owner:
            self._variants(model, path)

    def _unique(self, title: str) -> str:
        return f"{title} in `{self._scheme}`" if title in self._titles.values() else title

    def _link(self, model: type[BaseModel]) -> str:
        title = self._titles[model]
        shown = "that device in general" if title.startswith("`[[agent.") else title
        shown = "that table in general" if title in ("`[runtime]`", "`[grid]`") else shown
        anchor = re.sub(r"[^\w\- ]", "", title).lower().replace(" ", "-")
        return f"[{shown}](#{anchor})"

    def _variants(self, owner: type[BaseModel], path: tuple[str, ...]) -> None:
        """The keys that a scheme adds to all devices, and then those that it adds to one kind."""
        variants = {key: model_in(owner.model_fields[key].annotation) for key in KINDS}
        name = ".".join(path)
        for key, variant in variants.items():
            if variant is not KINDS[key] and (keys := variant.__bases__[0]) not in self._titles:
                which = "Some" if keys.__base__ in self._titles else "All"
                self.table(f"{which} devices in `{self._scheme}`", keys, path)
        for key, variant in variants.items():
            if variant not in self._titles and vars(variant).get("__annotations__"):
                self.table(f"`[[{name}.{key}]]`", variant, (*path, key))

    def _row(self, model: type[BaseModel], key: str, spec: FieldInfo, path: tuple[str, ...]) -> str:
        meaning = docstrings(model).get(key, "")
        inner = model_in(spec.annotation)
        if inner and issubclass(inner, Section) and key != "forecast":
            first = next(
                name for name, each in model.model_fields.items() if model_in(each.annotation) is inner
            )
            title = self._titles.get(inner) or self._unique(
                _header((*path, first), model.model_fields[first])
            )
            meaning = f"{meaning} See {title}.".strip()
        kind = _type(spec.rebuild_annotation())
        numeric = "number" in kind or "series" in kind or "samples" in kind
        unit = next((unit for suffix, unit in _UNITS if numeric and f"_{key}".endswith(suffix)), "")
        # Loading fills in the scheme, before the schema is chosen.
        default = f'`"{DEFAULT_SCHEME}"`' if key == "scheme" and spec.is_required() else _default(spec)
        unit = "" if key.casefold().endswith(f"_{unit.casefold()}") else unit  # The key says it.
        cells = (f"`{key}`", f"{kind}, {unit}".removesuffix(", "), default, meaning)
        return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _is_new(key: str, spec: FieldInfo, base: type[BaseModel]) -> bool:
    known = base.model_fields.get(key)
    changed = not known or (spec.annotation, spec.default) != (known.annotation, known.default)
    return changed and not (known and key == "scheme")  # A scheme's heading says it.


@cache
def docstrings(model: type[BaseModel]) -> dict[str, str]:
    """The string under each field's line, in the class and in those that it extends."""
    found = {}
    for each in reversed([kind for kind in model.__mro__ if kind.__module__.startswith("peerwatt")]):
        module = ast.parse(inspect.getsource(inspect.getmodule(each)))
        body = [
            line for node in module.body if getattr(node, "name", "") == each.__name__ for line in node.body
        ]
        for field, after in pairwise(body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                found[field.target.id] = _flat(after.value.value)
    return found


def _flat(text: str) -> str:
    return " ".join(text.split())


def _header(path: tuple[str, ...], spec: FieldInfo) -> str:
    name = ".".join(path)
    return f"`[[{name}]]`" if get_origin(spec.annotation) is tuple else f"`[{name}]`"


def _default(spec: FieldInfo) -> str:
    if spec.is_required():
        return "" if (inner := model_in(spec.annotation)) and not issubclass(inner, Section) else "required"
    if spec.default_factory or spec.default in (None, (), "") or isinstance(spec.default, BaseModel):
        return ""
    return f"`{json.dumps(spec.default, ensure_ascii=False)}`"


def _type(annotation: Any) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    for alias, name in ((Series, "series"), (Samples, "samples")):
        if origin is Annotated and arguments[:2] == get_args(alias)[:2]:
            return name
    if origin is Annotated and get_args(arguments[0])[1:] == get_args(get_args(Series)[0]):
        return f"{_type(get_args(arguments[0])[0])} or series"
    if origin is Annotated:
        return "share" if arguments[0] is float and 1 in _upper_bounds(arguments[1:]) else _type(arguments[0])
    if origin in (Union, UnionType):
        return " or ".join(_type(each) for each in arguments if each is not NoneType)
    if origin is Literal:
        return ", ".join(f"`{json.dumps(each)}`" for each in arguments)
    if origin in (tuple, list):
        return "list of tables" if model_in(annotation) else f"list, each {_type(arguments[0])}"
    return _NAMES.get(annotation, "table")


def _upper_bounds(metadata: Any) -> Iterator[float]:
    for item in metadata:
        yield from _upper_bounds(getattr(item, "metadata", ()))
        yield from (getattr(item, name) for name in ("lt", "le") if hasattr(item, name))


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
