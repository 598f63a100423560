"""Writes a commented market with one agent for each meter export in a folder."""

import shutil
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import cycle
from pathlib import Path
from typing import Any

from peerwatt._init.from_feeder import feeder_lines, graph_lines, limits_of
from peerwatt._init.limits import Limits
from peerwatt._init.spelling import comments, inline, quoted
from peerwatt.feeder._model import PHASES, Feeder
from peerwatt.feeder._wiring import Wiring
from peerwatt.readers._exports import SUFFIXES, Export, read_export
from peerwatt.readers._networks import read_feeder
from peerwatt.readers._networks.pair import write_feeder
from peerwatt.readers._series import parse_zone
from peerwatt.readers._tables.zones import MINUTE
from peerwatt.readers._text import refusal
from peerwatt.scenario._cases import SCENARIO_FILE
from peerwatt.scenario._load import load_scenario
from peerwatt.scenario._meter_keys import MeterKeys, with_hint
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._faults import Faults
from peerwatt.schema._writing import write_text

_DAYS_TRIED = 14
_OPENING = """\
# A market of the households in {source}, written by `peerwatt init --meters`.
#
# From the files: what each home draws and feeds in. Made up, for you to replace: the tariff and the fee.
# `peerwatt check` shows how each file is read. An agent may have a buy_price and a sell_price of its own.
format_version = 1
scheme = "p2p"
currency = "USD"

[horizon]
intervals = {intervals}
minutes = {minutes}
start = "{start:%Y-%m-%d %H:%M}"  # `replay` and `run --days N` go on from here
{zone}

[grid]  # per kWh: a number, a list with one number an interval, or {{ series = "column", file = "…" }}
buy_price = 0.30
sell_price = 0.08

[sharing]  # what the meters fed in is shared among those that drew, and each retailer bills the rest
key = "demand"
price = "mid"  # halfway between the two prices above, or "market", or a price of your own

[market]
trade_fee = 0.002  # per kWh, paid by each side of a trade or of what is shared
carry_over = true  # with `run --days`, batteries and cars begin each day as the last one left them
"""


def write_market(
    meters: Path,
    folder: Path,
    *,
    target: Path,
    network: Path | None,
    timezone: str | None,
    settings: Sequence[str],
) -> list[str]:
    """Writes into `folder`, which will become `target`. Returns what the user should know of the result."""
    exports, feeder = _read_all(meters, timezone, settings), read_feeder(network) if network else None
    (folder / "meters").mkdir()
    for export in exports:
        shutil.copyfile(export.path, folder / "meters" / export.path.name)
        for series in (*export.loads, *export.plants):
            if (description := Path(series.get("exporter", ""))).is_absolute():
                shutil.copyfile(description, folder / "meters" / description.name)
                series["exporter"] = f"meters/{description.name}"
    notes, buses = [note for export in exports for note in export.notes], _buses(exports, feeder)
    copy = (
        "feeder-copy"
        if network and network.resolve().is_relative_to((target / "feeder").resolve())
        else "feeder"
    )
    if feeder:
        write_feeder(feeder, folder / copy)
        if any(export.path.stem != bus for export, bus in zip(exports, buses, strict=True)):
            notes.append(
                "A file that is not named after a bus was put at the next load: check each agent's bus"
            )
    zone = (
        f"timezone = {quoted(timezone)}"
        if timezone
        else '# timezone = "Europe/Berlin"  # needed if the clocks change'
    )
    phases = _phases(feeder) if feeder else {}
    agents = [
        line
        for export, bus in zip(exports, buses, strict=True)
        for line in _agent(export, exports, bus, phases.get(bus))
    ]

    def write(horizon: dict[str, Any], limits: Limits) -> None:
        opening = _OPENING.format(source=quoted(meters.resolve().name), zone=zone, **horizon)
        graph = graph_lines(len(exports)) if feeder else ""
        lines = [opening + graph, *(feeder_lines(feeder, copy, limits) if feeder else ()), *agents, ""]
        write_text(folder / SCENARIO_FILE, "\n".join(lines))

    errors = []
    for horizon in _horizons(exports, meters):
        write(horizon, Limits())
        try:
            notes += load_scenario(folder).notes
        except InputError as error:
            errors.append(error)
            continue
        if network and feeder:
            write(horizon, limits := limits_of(network, folder))
            notes += [*feeder.notes, *limits.remarks]
        return with_hint(notes)
    copied = str(folder / "meters")
    raise InputError(
        Problem(one.file.replace(copied, str(meters)), one.key, one.message, one.remedy)
        for one in errors[0].problems
    )


def _read_all(meters: Path, timezone: str | None, settings: Sequence[str]) -> list[Export]:
    """Raises one error for all the files that cannot be read."""
    try:
        zone = parse_zone(timezone) if timezone else None
    except Faults as error:
        raise InputError(Problem("", "--timezone", one.message, one.remedy) for one in error.faults) from None
    files = sorted(path for path in meters.glob("[!.~]*") if path.suffix.casefold() in SUFFIXES)
    if not files:
        raise refusal(meters, "holds no meter exports", "Give a folder with one export a household")
    exports, problems, keys = [], list[Problem](), MeterKeys(settings, [path.stem for path in files])
    for path in files:
        try:
            exports.append(read_export(path, zone, keys.of(path.stem)))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(problems)
    clocks = {one.moment(one.end).utcoffset() for export in exports for one in export.timelines}
    if zone is None and len(clocks) > 1:
        remedy = "Give the households' own, such as Europe/Berlin"
        raise InputError(
            Problem("", "--timezone", "is needed, since the files are in different zones", remedy)
        )
    return exports


def _horizons(exports: Sequence[Export], meters: Path) -> Iterator[dict[str, Any]]:
    """The first whole days that all files cover, or else the stretch that they share."""
    timelines = [timeline for export in exports for timeline in export.timelines]
    minutes = max(15, *(int(one.lengths[0]) // MINUTE for one in timelines))
    step, spans = timedelta(minutes=minutes), [span for export in exports for span in export.spans]
    first, end = max(begin for begin, _ in spans), min(end for _, end in spans)
    midnight = datetime.combine(
        (first - timedelta(seconds=1)).date() + timedelta(days=1), datetime.min.time()
    )
    for day in range(min((end - midnight).days, _DAYS_TRIED)):
        yield {
            "intervals": max(1440 // minutes, 1),
            "minutes": minutes,
            "start": midnight + timedelta(days=day),
        }
    if end - first < step:
        message = f"the files share no time: one begins at {first}, and one ends at {end}"
        raise refusal(meters, message, "Export the same days for every household")
    yield {
        "intervals": min((end - first) // step, max(1440 // minutes, 1)),
        "minutes": minutes,
        "start": first,
    }


def _buses(exports: Sequence[Export], feeder: Feeder | None) -> list[str | None]:
    if feeder is None:
        return [None] * len(exports)
    named = {export.path.stem for export in exports}
    loaded = [bus.id for bus in feeder.buses if bus.p_kw > 0] or [
        bus.id for bus in feeder.buses if bus.id != feeder.slack
    ]
    free = cycle([bus for bus in loaded if bus not in named] or loaded or [feeder.slack])
    return [export.path.stem if export.path.stem in feeder.index else next(free) for export in exports]


def _phases(feeder: Feeder) -> dict[str | None, str]:
    """Of the buses whose load is all on one phase."""
    shares = {} if any(Wiring(feeder).obstacles()) else {bus.id: bus.shares("load") for bus in feeder.buses}
    return {bus: PHASES[own.index(1)] for bus, own in shares.items() if own and 1 in own}


def _agent(export: Export, exports: Sequence[Export], bus: str | None, phase: str | None) -> Iterator[str]:
    shared = sum(other.path.stem == export.path.stem for other in exports) > 1
    yield f"\n[[agent]]\nid = {quoted(export.path.name if shared else export.path.stem)}"
    yield from [f"bus = {quoted(bus)}"] if bus else ()
    yield from [f"phase = {quoted(phase)}"] if phase else ()
    yield from comments(export.notes)
    for kind, own in (("load", export.loads), ("pv", export.plants)):
        for series in own:
            reference = {"series": series["series"], "file": f"meters/{export.path.name}"} | series
            yield f"[[agent.{kind}]]\nkw = {inline(reference)}"
            yield from ["shed_price = 2.0  # the cost of a kWh not served"] if bus and kind == "load" else ()
