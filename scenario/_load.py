"""From a case, a file or a mapping to a validated scenario that refers to nothing outside itself."""

import importlib
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from peerwatt.protocol._schemes import DEFAULT_SCHEME, SCHEMES, community_module, scheme_module
from peerwatt.readers._references import AgentTable, SeriesTable
from peerwatt.readers._series import Reading, SeriesReader, Shelf, parse_start, parse_zone
from peerwatt.readers._text import read_text, refusal
from peerwatt.scenario._cases import SCENARIO_FILE, find_case
from peerwatt.scenario._common import ScenarioBase
from peerwatt.scenario._forecast import Sight
from peerwatt.scenario._overrides import OPTION, Override
from peerwatt.scenario._resolver import FileResolver
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._faults import Faults, Origins
from peerwatt.schema._limits import MAX_AGENTS, MAX_SCENARIO_BYTES
from peerwatt.schema._rules import Finding, Loc
from peerwatt.schema._values import Horizon, broken_rules
from peerwatt.schema._wording import show, suggest

FORMAT_VERSION = 1
_MOST_KEY_PARTS = 32
"""tomllib's time and memory grow with the square of a dotted key's length."""
_DEEP_KEY = re.compile(rf"\.(?:[^.=,\n]*+\.){{{_MOST_KEY_PARTS - 1}}}")
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'
    r"|'{3}(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#.*"
)


def load_scenario(
    case: str | Path,
    overrides: Iterable[str] = (),
    *,
    day: int | None = None,
    readings: list[Reading] | None = None,
    shelf: Shelf | None = None,
    sight: Sight = "stated",
    ahead: int | None = None,
) -> ScenarioBase:
    """Reads a built-in case, a scenario file or its folder. Raises `InputError` with every fault.

    `overrides` are `KEY=VALUE`, as for `--set`. `day` shifts the series tables by that many horizons, and
    whole days then follow the local calendar. `readings` is told how each series was read. `ahead` is a
    number of intervals to look ahead, in place of the scenario's own.
    """
    file = find_case(case)
    notes: list[str] = []
    data = read_toml(file, notes)
    if "community" not in data:  # Every copy of a market file has the same name, wherever it lies.
        data.setdefault("name", file.resolve().parent.name if file.name == SCENARIO_FILE else file.stem)
    resolver = FileResolver(file.parent, shelf, sight)
    return _Loading(data, resolver, str(file), notes).run(overrides, day, readings, ahead)


def load_data(
    data: dict[str, Any],
    file: Path,
    notes: list[str],
    overrides: Iterable[str] = (),
    *,
    day: int | None = None,
    readings: list[Reading] | None = None,
) -> ScenarioBase:
    """Data whose faults are laid at this file's door, and whose paths start beside it."""
    return _Loading(data, FileResolver(file.parent), str(file), notes).run(overrides, day, readings)


def parse_scenario(
    mapping: Mapping[str, Any], base: Path = Path(), overrides: Iterable[str] = (), *, day: int | None = None
) -> ScenarioBase:
    """The same for data laid out as the file is, where arrays may stand for lists. Paths start at `base`."""
    return _Loading(plain(mapping), FileResolver(Path(base)), "", []).run(overrides, day)


def scheme_class(scheme: str) -> type[ScenarioBase]:
    kind: type[ScenarioBase] = scheme_module(scheme, "scenario", "schema").SCENARIO
    return kind


def survey(scenario: ScenarioBase) -> tuple[dict[str, int], list[str]]:
    """The counts and notes that `check` prints. A scheme adds its own with `survey` in its package."""
    own = getattr(importlib.import_module(f"peerwatt.scenario.{SCHEMES[scenario.scheme]}"), "survey", None)
    counts, notes = own(scenario) if own else ({}, [])
    return counts, [*scenario.notes, *notes]


def read_toml(file: Path, notes: list[str] | None = None) -> dict[str, Any]:
    text = read_text(file, limit=MAX_SCENARIO_BYTES, notes=notes)
    bare = _STRING_OR_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    if deep := _DEEP_KEY.search(bare):
        line = bare.count("\n", 0, deep.start()) + 1
        raise refusal(file, f"line {line} has a key of more than {_MOST_KEY_PARTS} parts", "Mend that line")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise refusal(file, f"is not valid TOML: {error}", _syntax_remedy(text, str(error))) from None


def fields_of(model: BaseModel) -> dict[str, Any]:
    """Unlike `dict(model)`, without cached properties."""
    return {key: getattr(model, key) for key in type(model).model_fields} | (model.model_extra or {})


def plain(value: Any) -> Any:
    """A copy made of dicts, lists and Python's scalars. Keys whose value is None are left out."""
    if isinstance(value, BaseModel):
        value = fields_of(value)
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items() if each is not None}
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    if isinstance(value, list | tuple | range):
        return [each if type(each) is float else plain(each) for each in value]
    return str(value) if isinstance(value, Path) else value


def _syntax_remedy(text: str, error: str) -> str:
    number = error.rpartition("at line ")[2].partition(",")[0]
    line = text.split("\n")[int(number) - 1].strip(" \t") if number.isdecimal() else ""
    if any(mark in line for mark in "“”„‘’"):
        return "Use straight quotes"
    if any(character.isspace() and not character.isascii() for character in line):
        return "Replace the no-break space with a plain one"
    if "\\" in line:
        return "Write a path with / or in single quotes"
    if "overwrite" in error or "twice" in error:
        return "Give each key once, and each agent and device a [[header]] with two brackets"
    return "Mend that line: text needs quotes, and numbers a decimal point" + (
        f": {show(line)}" if line else ""
    )


class _Loading:
    """Each step adds its faults and goes on as far as it can, so that all are reported at once."""

    def __init__(self, data: dict[str, Any], resolver: FileResolver, file: str, notes: list[str]) -> None:
        self._data, self._notes = data, notes
        self._resolver = resolver
        self._origins = Origins(file, data)
        self._faults: list[Finding | Problem] = []

    def run(
        self,
        overrides: Iterable[str],
        day: int | None,
        readings: list[Reading] | None = None,
        ahead: int | None = None,
    ) -> ScenarioBase:
        parsed = self._parse(overrides)
        self._override(each for each in parsed if each.parts[0] != "agent")
        kind = self._kind()
        if "agent_table" in kind.model_fields and "agent_table" in self._data:
            self._add_listed_agents()
        self._override(each for each in parsed if each.parts[0] == "agent")
        self._limit_agents()
        self._prepare_series(day, ahead)
        self._add_listed_preferences(kind)
        scenario = None
        with self._collecting():
            scenario = self._resolver.read(kind, self._data)
        judged = scenario or self._resolver.salvage(kind, self._data)
        if judged:
            self._faults.extend(broken_rules(judged, whole=scenario is not None))
        if self._faults or scenario is None:
            raise self._origins.error(self._faults)
        if readings is not None and self._resolver.reader:
            readings.extend(self._resolver.reader.readings)
        return (
            scenario.erring_by(self._resolver.forecaster.error_kw)
            .completed()
            .model_copy(update={"notes": tuple(dict.fromkeys([*scenario.notes, *self._notes]))})
        )

    @contextmanager
    def _collecting(self, *loc: str | int) -> Iterator[None]:
        try:
            yield
        except Faults as error:
            self._faults.extend(error.under(loc))
        except InputError as error:
            self._faults.extend(error.problems)

    def _stop(self, loc: Loc, message: str, remedy: str) -> InputError:
        return self._origins.error([*self._faults, Finding(loc, message, remedy)])

    def _parse(self, overrides: Iterable[str]) -> list[Override]:
        parsed = []
        for text in [overrides] if isinstance(overrides, str) else overrides:
            with self._collecting():
                parsed.append(Override.parse(text, self._resolver.base))
        return parsed

    def _override(self, overrides: Iterable[Override]) -> None:
        for override in overrides:
            with self._collecting():
                self._origins.elsewhere.update(dict.fromkeys(override.apply(self._data), (OPTION, "")))

    def _kind(self) -> type[ScenarioBase]:
        version = self._data.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            message = f"is {version}, but this peerwatt reads format {FORMAT_VERSION}"
            raise self._stop(("format_version",), message, "Upgrade peerwatt")
        scheme = self._data.get("scheme", DEFAULT_SCHEME)
        if not isinstance(scheme, str) or scheme not in SCHEMES:
            raise self._stop(("scheme",), f"there is no scheme {show(scheme)}", suggest(str(scheme), SCHEMES))
        if "community" in self._data:
            public: type[ScenarioBase] = community_module("_files.market").PublicMarket
            return public
        return scheme_class(scheme)

    def _limit_agents(self) -> None:
        agents = self._data.get("agent")
        if isinstance(agents, list) and len(agents) > MAX_AGENTS:
            message = f"there are {len(agents):,} agents, and the limit is {MAX_AGENTS:,}"
            raise self._stop(("agent",), message, "Split the market")

    def _add_listed_agents(self) -> None:
        from peerwatt.scenario._agent_table import read_agents

        agents = self._data.setdefault("agent", [])
        with self._collecting("agent_table"):
            spec = self._resolver.read(AgentTable, self._data.pop("agent_table"))
            rows = read_agents(spec, self._resolver.locate(spec.file))
            self._faults.extend(rows.problems)
            self._notes.extend(rows.notes)
            if isinstance(agents, list):
                for (row, *loc), place in rows.places.items():
                    self._origins.elsewhere["agent", len(agents) + int(row), *loc] = place
                self._origins.excused.update(
                    ("agent", len(agents) + int(row), *loc) for row, *loc in rows.unread
                )
                agents.extend(rows.agents)
        if self._faults and not agents:
            self._origins.excused.add(("agent",))

    def _add_listed_preferences(self, kind: type[ScenarioBase]) -> None:
        for key in ("pair", "fee"):
            if (name := f"{key}_table") not in kind.model_fields or name not in self._data:
                continue
            from peerwatt.scenario._market.preferences import Fee, Pair, PreferenceTable
            from peerwatt.scenario._preference_table import read_entries

            with self._collecting(name):
                spec = self._resolver.read(PreferenceTable, self._data.pop(name))
                market, horizon = self._data.setdefault("market", {}), self._resolver.horizon
                entries = market.setdefault(key, []) if isinstance(market, dict) else None
                if horizon and isinstance(entries, list):  # Otherwise the schema says what is wrong.
                    entry_kind, path = Pair if key == "pair" else Fee, self._resolver.locate(spec.file)
                    for entry, place in read_entries(entry_kind, spec, path, horizon, self._notes):
                        self._origins.elsewhere["market", key, len(entries)] = place
                        entries.append(entry)

    def _prepare_series(self, day: int | None, ahead: int | None) -> None:
        """The horizon and `[series]` come first, since every series depends on them."""
        given = self._data.pop("series", None)
        main = None
        with self._collecting("series"):
            main = None if given is None else self._resolver.read(SeriesTable, given)
        horizon = self._horizon()
        if main and main.start and not self._sound(("series", "start"), parse_start, main.start):
            return
        if horizon is None or horizon.period > horizon.intervals or (main is None and given is not None):
            return
        if ahead is not None:
            # Lists are still as long as the file's horizon, which the resolver keeps.
            lengths = {"intervals": horizon.period + ahead, "fixed_intervals": horizon.period}
            horizon, self._data["horizon"] = (
                horizon.model_copy(update=lengths),
                self._data["horizon"] | lengths,
            )
        locate, shelf = self._resolver.locate, self._resolver.shelf
        reader = SeriesReader(
            horizon,
            main,
            day=day or 0,
            columns=_columns(self._data),
            locate=locate,
            notes=self._notes,
            shelf=shelf,
        )
        self._resolver.reader = reader
        with self._collecting("series"):
            if day is not None:
                reader.follow_calendar()
            if reader.calendar:
                for key in self._data["horizon"].keys() & {"intervals", "fixed_intervals"}:
                    self._data["horizon"][key] += len(reader.calendar.places) - horizon.period
            if start := reader.start():
                self._data["horizon"]["start"] = start

    def _horizon(self) -> Horizon | None:
        """None if it has a fault. Those of its schema are reported with the whole scenario's."""
        horizon = self._resolver.salvage(Horizon, self._data.get("horizon"))
        keys = vars(horizon) if horizon else {}
        self._resolver.horizon = horizon if keys.keys() >= {"intervals", "fixed_intervals"} else None
        sound = [
            self._sound(("horizon", key), parse, keys[key])
            for key, parse in (("start", parse_start), ("timezone", parse_zone))
            if keys.get(key) is not None
        ]
        return horizon if all(sound) and keys.keys() == Horizon.model_fields.keys() else None

    def _sound(self, loc: Loc, parse: Any, text: str) -> bool:
        with self._collecting(*loc):
            parse(text)
            return True
        return False


def references(node: Any) -> Iterator[dict[str, Any]]:
    """Every `{ series = … }` in a scenario's data."""
    if isinstance(node, dict):
        if isinstance(node.get("series"), str | int):
            yield node
        node = list(node.values())
    if isinstance(node, list):
        for each in node:
            if isinstance(each, dict | list):
                yield from references(each)


def _columns(data: dict[str, Any]) -> set[str]:
    names = (
        (one["series"], *(one["where"] if isinstance(one.get("where"), dict) else ()))
        for one in references(data)
    )
    return {str(name) for some in names for name in some}
