"""Our own format: a table of buses and a table of lines. Any `Feeder` survives writing and reading."""

import csv
import difflib
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from peerwatt.feeder._checks import flaws, listed
from peerwatt.feeder._model import Bus, Feeder, Line
from peerwatt.readers._tables import InputTable, read_table
from peerwatt.readers._text import read_text
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._limits import MAX_BUSES
from peerwatt.schema._writing import naming, write_text

_MOST_PROBLEMS = 50
_NOTES = "notes.txt"
_NOTES_TITLE = "What peerwatt dropped or approximated when it read this network:"
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")

_REQUIRED = {"buses": ("bus", "kv", "is_slack"), "lines": ("from_bus", "to_bus", "r_ohm", "x_ohm")}
_OF_PHASES = re.compile(r"\w+_share_|(load|gen)_[abc]_k|[rxgb]0_|vector_group|on_phases")
_TEXTS = ("vector_group", "on_phases")
_ALWAYS_WRITTEN = {"p_kw", "q_kvar", "rating_a", "length_km", "closed"}
# Each column, and what a blank cell stands for.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "buses": {"bus": None}
    | {name: field.default for name, field in Bus.model_fields.items() if name != "id"}
    | {"is_slack": False, "slack_pu": None},
    "lines": {name: field.default for name, field in Line.model_fields.items()},
}


def table_file(folder: Path, stem: str) -> Path:
    """The one table of that name in the folder, in any letter case."""
    found = sorted(
        p for p in folder.iterdir() if p.stem.lower() == stem and p.suffix.lower() in _TABLE_SUFFIXES
    )
    if not found:
        raise InputError(Problem(str(folder), "", f"{stem}.csv is missing", "A feeder needs buses and lines"))
    if len(found) > 1:
        names = " and ".join(path.name for path in found)
        raise InputError(Problem(str(folder), "", f"both {names} are here", "Keep only one of them"))
    return found[0]


def read_pair(buses_file: Path, lines_file: Path) -> Feeder:
    """The same file twice is a workbook with the sheets `buses` and `lines`."""
    tables = _open({"buses": buses_file, "lines": lines_file}, sheets=buses_file == lines_file)
    if len(tables["buses"]) > MAX_BUSES:
        raise InputError(Problem(str(buses_file), "", f"there are more than {MAX_BUSES:,} buses"))
    problems: list[Problem] = []
    notes = _stored_notes(buses_file.parent)
    for kind, file in (("buses", buses_file), ("lines", lines_file)):
        problems += _strange_columns(tables[kind], kind, file, notes)
    bus_rows, line_rows = (_rows(tables[kind], kind, problems) for kind in ("buses", "lines"))
    _match_whole_numbers(bus_rows, line_rows)

    slacks = {
        row: (cells["bus"], cells["slack_pu"]) for row, cells in enumerate(bus_rows) if cells["is_slack"]
    }
    problems += _slack_problems(tables["buses"], buses_file, slacks)
    slack, slack_pu = next(iter(slacks.values())) if len(slacks) == 1 else (None, None)
    buses = [Bus(id=r["bus"], **{k: v for k, v in r.items() if k in Bus.model_fields}) for r in bus_rows]
    lines = [Line(**cells) for cells in line_rows]
    problems += (tables[flaw.table].problem(*flaw[1:]) for flaw in flaws(buses, lines, slack))
    notes += (f"{note}." for table in tables.values() for note in table.notes)
    if len(problems) > _MOST_PROBLEMS:
        problems[_MOST_PROBLEMS:] = [Problem("", "", f"and {len(problems) - _MOST_PROBLEMS} more faults")]
    if problems or slack is None:
        raise InputError(problems)
    return Feeder(
        buses=tuple(buses), lines=tuple(lines), slack=slack, slack_pu=slack_pu or 1.0, notes=tuple(notes)
    )


def _open(files: dict[str, Path], *, sheets: bool) -> dict[str, InputTable]:
    tables: dict[str, InputTable] = {}
    problems: list[Problem] = []
    for kind, file in files.items():
        try:
            tables[kind] = read_table(file, expect=_REQUIRED[kind], sheet=kind if sheets else None)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(problems)
    return tables


def _strange_columns(table: InputTable, kind: str, file: Path, notes: list[str]) -> Iterator[Problem]:
    """A near miss of an absent column would be read as zeros, so it is an error. Others are only noted."""
    absent = [name for name in _DEFAULTS[kind] if not table.has(name) and not _OF_PHASES.match(name)]
    ignored = []
    for column in table.unknown_columns(list(_DEFAULTS[kind])):
        if near := difflib.get_close_matches(column.lower(), absent, n=1, cutoff=0.7):
            remedy = f"If you mean {near[0]}, rename it and mind the unit; if not, remove it"
            yield Problem(str(file), column, "unknown column", remedy)
        else:
            ignored.append(column)
    if ignored and kind == "buses" and "p_kw" in absent:
        remedy = "Name the loads' column p_kw, or add it with zeros"
        yield Problem(str(file), "p_kw", f"the column is missing, and {ignored[0]} is unknown", remedy)
    if ignored:
        notes.append(f"Ignored {listed('column', ignored)} of the {kind}.")


def _rows(table: InputTable, kind: str, problems: list[Problem]) -> list[dict[str, Any]]:
    """A column with bad cells is reported and gets harmless values, so that the other checks still run."""
    columns: dict[str, list[Any]] = {}
    for name, default in _DEFAULTS[kind].items():
        try:
            columns[name] = _column(table, name, default, required=name in _REQUIRED[kind])
        except InputError as error:
            problems += error.problems
            columns[name] = [True if name == "closed" else 1.0] * len(table)
            if name == "is_slack":
                columns[name] = [row == 0 for row in range(len(table))]
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]


def _column(table: InputTable, name: str, default: Any, *, required: bool) -> list[Any]:
    if name.endswith("bus"):
        return table.texts(name)
    if not table.has(name):
        return [default] * len(table)
    if name in _TEXTS:
        return [(cell.lower() if name == "on_phases" else cell) or None for cell in table.texts(name)]
    if isinstance(default, bool):
        return table.flags(name, blank=default)
    numbers = table.numbers(name, blank=None if required else math.nan)
    return [default if math.isnan(number) else number for number in numbers.tolist()]


def _match_whole_numbers(bus_rows: list[dict[str, Any]], line_rows: list[dict[str, Any]]) -> None:
    """A data frame may have saved bus 7 as 7.0 in one column and not in another."""
    ends = [(row, column) for row in line_rows for column in ("from_bus", "to_bus")]
    if not {row[column] for row, column in ends} <= {row["bus"] for row in bus_rows}:
        for row, column in (*ends, *((row, "bus") for row in bus_rows)):
            row[column] = re.sub(r"^(\d+)[.,]0+$", r"\1", row[column])


def _slack_problems(table: InputTable, file: Path, slacks: dict[int, tuple[str, Any]]) -> Iterator[Problem]:
    if not slacks:
        yield Problem(str(file), "is_slack", "no bus is the slack", "Write true for the substation's bus")
    for count, (row, (bus, pu)) in enumerate(slacks.items()):
        if count:
            remedy = "Keep one, and join the others to it by lines of zero impedance"
            yield table.problem(row, "is_slack", f"bus {bus} is a second slack", remedy)
        if pu is not None and not 0.5 <= pu <= 1.5:
            yield table.problem(row, "slack_pu", f"{pu:g} is not a voltage in per unit", "Give about 1.0")


def _stored_notes(folder: Path) -> list[str]:
    lines = read_text(folder / _NOTES).splitlines() if (folder / _NOTES).is_file() else []
    return lines[1:] if lines[:1] == [_NOTES_TITLE] else []


def write_feeder(feeder: Feeder, folder: Path | str) -> None:
    """Write buses.csv and lines.csv, with only those optional columns that are used, and any notes."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    slack = {"is_slack": True, "slack_pu": None if feeder.slack_pu == 1 else feeder.slack_pu}
    buses = ({"bus": b.id, **b.model_dump(), **(slack if b.id == feeder.slack else {})} for b in feeder.buses)
    _write(folder, "buses", buses)
    _write(folder, "lines", (line.model_dump() for line in feeder.lines))
    if feeder.notes or _stored_notes(folder):
        write_text(folder / _NOTES, "\n".join((_NOTES_TITLE, *feeder.notes, "")))


def _write(folder: Path, kind: str, given: Iterable[dict[str, Any]]) -> None:
    rows = [_DEFAULTS[kind] | row for row in given]
    columns = [
        name
        for name, default in _DEFAULTS[kind].items()
        if name in _REQUIRED[kind] or name in _ALWAYS_WRITTEN or any(row[name] != default for row in rows)
    ]
    path = folder / f"{kind}.csv"
    with naming(path), path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_cell(row[name]) for name in columns] for row in rows)


def _cell(value: Any) -> Any:
    return str(value).lower() if isinstance(value, bool) else value
