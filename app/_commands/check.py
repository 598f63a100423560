"""Validate a scenario and report all its faults at once.

It reads every table and network that the scenario names, and starts no process. A valid scenario gets a
summary, each series' unit, zone, range and energy, and a note for all that had to be assumed. Whether it is
feasible shows only in a run. It also takes a community's market.toml, its host's folder or an owner's.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt._console import show

if TYPE_CHECKING:
    from peerwatt.readers._series import Reading
    from peerwatt.scenario._common import ScenarioBase


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help="a built-in case, a scenario file, or its folder")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a key; repeats"
    )
    parser.add_argument(
        "--day", metavar="DAY", help="in a community, the day to check, as for `peerwatt host`"
    )


def _load(args: argparse.Namespace, readings: "list[Reading]") -> "tuple[ScenarioBase, str]":
    """Also says what kind of file it is."""
    from peerwatt.community._files import sides
    from peerwatt.community._files.market import PublicMarket
    from peerwatt.scenario._load import load_scenario

    file = sides.side_file(Path(args.case))
    folder = (file or Path(args.case)).parent
    day = sides.day_number(folder, args.day)
    if file is None:
        scenario = load_scenario(args.case, args.set, day=day, readings=readings)
        public = isinstance(scenario, PublicMarket)
        return scenario, "market file" if public else f"{scenario.scheme} scenario"
    from peerwatt.community._meeting.premises import own_identity
    from peerwatt.deploy._files import SECRET

    market, hosts = sides.load_market(folder, day), file.name == sides.HOST_FILE
    holder = "the host" if hosts else sides.member_of(folder, market).id
    if (folder / SECRET).exists():
        own_identity(folder, None, market.community.host_key if hosts else market.keys[holder], holder)
    load = sides.load_host if hosts else sides.load_owner
    return load(folder, day, args.set, readings), f"file of {holder}"


def _of_service(args: argparse.Namespace) -> list[str]:
    """Nothing unless it is a service's folder, of which no single market is meant."""
    from peerwatt.community._files.sides import side_file

    if args.day or args.set or not (file := side_file(Path(args.case))):
        return []
    from peerwatt.community._service.checking import is_served, survey

    return survey(file.parent) if is_served(file.parent) else []


def main(args: argparse.Namespace) -> int:
    if lines := _of_service(args):
        show(args, {"ok": True, "problems": [], "notes": lines[1:]}, lines)
        return 0
    readings: list[Reading] = []
    scenario, kind = _load(args, readings)
    counts, notes = _survey(scenario)
    horizon = scenario.horizon
    lines = [
        f"{scenario.name}: a valid {kind}",
        f"  horizon: {horizon.intervals} x {horizon.minutes:g} minutes"
        + f" from {horizon.start}" * bool(horizon.start)
        + f", of which {horizon.period} are fixed" * bool(horizon.fixed_intervals),
        *(f"  {name}: {count}" for name, count in counts.items()),
        *_series(readings),
        *(f"note: {note}" for note in notes),
    ]
    facts = {"name": scenario.name, "scheme": scenario.scheme, **horizon.model_dump(), **counts}
    show(
        args,
        {"ok": True, "problems": [], "notes": notes, **facts, "series": list(map(asdict, readings))},
        lines,
    )
    return 0


def _series(readings: "list[Reading]") -> Iterator[str]:
    """So that a misread is plain to see."""
    if not readings:
        return
    rows: list[tuple[str, ...]] = [("file", "column", "unit", "zone", "stamps", "least", "most", "kWh")]
    for one in readings:
        facts = {"unit": one.unit or "none", "timezone": one.zone or "none", "stamps": one.stamps or ""}
        facts |= {"stamps": "total"} if one.cumulative else {}
        marked = (
            text + "?" * (one.sources.get(key) == "assumed" and bool(text)) for key, text in facts.items()
        )
        rows.append((one.file, one.column, *marked, *map(_figure, (one.least, one.most, one.energy_kwh))))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield "  series, over the horizon and after any scale, with ? for what is assumed:"
    for row in rows:
        cells = (
            cell.ljust(width) if at < 5 else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        yield f"    {'  '.join(cells).rstrip()}"
    known = {one.file: one.exporter for one in readings if one.exporter}
    yield from (f"  {file} is read as an export of: {exporter}" for file, exporter in known.items())


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:,.4g}" if abs(value) < 1e4 else f"{value:,.0f}"


def _survey(scenario: "ScenarioBase") -> tuple[dict[str, int], list[str]]:
    from peerwatt.deploy._market.plugins import check_choices
    from peerwatt.devices._kinds import Portfolio
    from peerwatt.scenario._common import FeederSection
    from peerwatt.scenario._load import survey
    from peerwatt.scenario._market.schema import MarketScenario
    from peerwatt.scenario._plugins import check_plugins

    check_plugins(scenario)
    if isinstance(scenario, MarketScenario):
        check_choices(scenario)
    own, notes = survey(scenario)
    counts = Counter(own)
    for _, section in scenario.sections():
        if isinstance(section, Portfolio):
            counts.update(devices=len(list(section.devices())))
        elif isinstance(section, FeederSection):
            counts.update(buses=len(section.network.buses))
            notes += section.network.notes
    return dict(counts), notes
