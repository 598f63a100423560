"""Agents listed one a row. A column is a key of `[[agent]]`, such as `bus` or `battery_capacity_kwh`."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel

from peerwatt.readers._references import AgentTable
from peerwatt.readers._tables import InputTable, loose, read_table
from peerwatt.readers._text import refusal
from peerwatt.scenario._market.schema import Agent
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._faults import model_in
from peerwatt.schema._limits import MAX_AGENTS
from peerwatt.schema._rules import Loc
from peerwatt.schema._values import is_series
from peerwatt.schema._wording import closest, show

_DEVICES_OF_A_KIND = 10
_REFERENCE_KEYS = ("series", "unit")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|somme|totaal|totale|average|mean):?", re.IGNORECASE)
_SIZES = ("kw", "max_kw", "capacity_kwh")


@dataclass(frozen=True)
class _Column:
    name: str
    loc: Loc
    kind: type


@dataclass(frozen=True)
class AgentRows:
    agents: list[dict[str, Any]]
    places: dict[Loc, tuple[str, str]]
    """The file and place of each agent and key. A loc starts with the agent's position in `agents`."""
    problems: list[Problem]
    notes: list[str]
    unread: list[Loc]
    """Keys that are absent only because their column has a fault."""


def read_agents(spec: AgentTable, path: Path) -> AgentRows:
    known = _columns()
    table = read_table(
        path, expect=["id"], hints=known, sheet=spec.sheet, encoding=spec.encoding, decimal=spec.decimal
    )
    if not len(table):
        raise refusal(path, "lists no agents", "Add one row an agent under the header")
    if len(table) > MAX_AGENTS:
        raise refusal(
            path, f"lists {len(table):,} agents, and the limit is {MAX_AGENTS:,}", "Split the market"
        )
    rows = AgentRows([{} for _ in range(len(table))], {}, [], table.notes, [])
    _check_last_row(table, rows)
    rows.places.update(
        {(row,): (table.file, f"row {number}") for row, number in enumerate(table.row_numbers)}
    )
    ignored = set(map(loose, spec.ignore))
    for name in (name for name in table.columns if name and loose(name) not in ignored):
        try:
            _read_column(table, name, rows)
        except InputError as error:
            rows.problems.extend(error.problems)
            if column := known.get(loose(name)):
                rows.unread.extend((row, *column.loc[:3]) for row in range(len(table)))
    for row, agent in enumerate(rows.agents):
        _finish(agent, row, rows.places)
    return rows


def _check_last_row(table: InputTable, rows: AgentRows) -> None:
    """A sheet's totals or footnote must not turn into an agent unnoticed."""
    last = len(table) - 1
    name = table.texts("id")[last]
    if last and _TOTAL.fullmatch(name):
        remedy = "Remove the row; if it is an agent, move it up"
        rows.problems.append(table.problem(last, "id", f"{show(name)} looks like a row of totals", remedy))
    elif (
        last
        and len(table.columns) > 1
        and sum(bool(table.cells(at)[last]) for at in range(len(table.columns))) == 1
    ):
        rows.notes.append(
            f"the last row of {Path(table.file).name} is read as an agent, {show(name)}, with no devices"
        )


@cache
def _columns() -> dict[str, _Column]:
    return {loose(column.name): column for column in _columns_of(Agent, "", ())}


def _columns_of(model: type[BaseModel], prefix: str, loc: Loc) -> Iterator[_Column]:
    for key, spec in model.model_fields.items():
        name, inner = prefix + key, model_in(spec.annotation)
        if key in ("custom", "uncertainty"):
            continue
        if inner and get_origin(spec.annotation) is tuple:
            yield from _columns_of(inner, f"{name}_", (*loc, key, 0))
            for number in range(_DEVICES_OF_A_KIND):
                yield from _columns_of(inner, f"{name}_{number}_", (*loc, key, number))
        elif inner:
            yield from _columns_of(inner, f"{name}_", (*loc, key))
        elif is_series(spec):
            yield _Column(name, (*loc, key, "scale"), float)
            yield from (_Column(f"{name}_{part}", (*loc, key, part), str) for part in _REFERENCE_KEYS)
        else:
            types = {get_origin(each) or each for each in (spec.annotation, *get_args(spec.annotation))}
            yield _Column(name, (*loc, key), next((t for t in (bool, float, int, tuple) if t in types), str))


def _read_column(table: InputTable, name: str, rows: AgentRows) -> None:
    column = _columns().get(loose(name))
    if column is None:
        _pass_over(table, name, rows)
        return
    cells = table.texts(name)
    for row, value in enumerate(_values(table, name, column.kind, cells)):
        if cells[row]:
            node = rows.agents[row]
            for part in column.loc[:-1]:
                node = node.setdefault(part, {})  # type: ignore[arg-type]
            if column.loc[-1] in node:
                raise InputError(table.problem(row, name, "another column sets the same key", "Remove one"))
            node[str(column.loc[-1])] = value
            loc = column.loc[:-1] if column.loc[-1] in ("scale", "series") else column.loc
            rows.places[(row, *loc)] = (table.file, table.problem(row, name, "").key)


def _pass_over(table: InputTable, name: str, rows: AgentRows) -> None:
    """Only an unknown column of text may be ignored unasked: one of numbers may be a device."""
    match = closest(name, (each.name for each in _columns().values()))
    if match is None and not any(re.fullmatch(r"[-+]?[\d.,]+", cell) for cell in table.texts(name)):
        rows.notes.append(f"the column {show(name)} of {Path(table.file).name} is ignored")
        return
    remedy = f"Did you mean {show(match)}? If not," if match else "Rename it, or"
    place = f"column {show(name)}"
    raise InputError(Problem(table.file, place, "unknown column", f"{remedy} list it in agent_table.ignore"))


def _values(table: InputTable, name: str, kind: type, cells: list[str]) -> list[Any]:
    if kind is bool:
        return table.flags(name, blank=False)
    if kind in (int, float):
        return list(table.numbers(name, blank=math.nan).tolist())
    if kind is tuple:
        return [[part.strip() for part in re.split(r"[,;|\n]", cell) if part.strip()] for cell in cells]
    return [cell.casefold() for cell in cells] if loose(name) == "role" else cells


def _finish(agent: dict[str, Any], row: int, places: dict[Loc, tuple[str, str]]) -> None:
    """Turns numbered devices into lists, without those of size 0, which is how a sheet says "none"."""
    for key, value in list(agent.items()):
        if key == "trader":
            agent[key] = _with_series(value)
        elif isinstance(value, dict):
            devices = {number: _with_series(value[number]) for number in sorted(value)}
            kept = [number for number, device in devices.items() if not _is_absent(device)]
            agent[key] = [devices[number] for number in kept]
            for position, number in enumerate(kept):
                for name in devices[number]:
                    if place := places.pop((row, key, number, name), None):
                        places[row, key, position, name] = place


def _with_series(device: dict[str, Any]) -> dict[str, Any]:
    """A number alone is the value; beside a series it is the scale."""
    return {
        key: value["scale"] if isinstance(value, dict) and set(value) == {"scale"} else value
        for key, value in device.items()
    }


def _is_absent(device: dict[str, Any]) -> bool:
    size = next((device[key] for key in _SIZES if key in device), None)
    reactive = any(value for key, value in device.items() if key.endswith("kvar"))
    return not reactive and (size.get("scale") if isinstance(size, dict) else size) == 0
