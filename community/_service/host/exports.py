"""Takes the network operator's readings from the host's `meters` folder. A later file corrects an earlier."""

from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

from peerwatt.community._service.clock import Calendar
from peerwatt.community._service.history import History
from peerwatt.community._service.host.roster import METERS
from peerwatt.community._service.jobs import told
from peerwatt.community._settlement.meters import find_meters
from peerwatt.readers._exports import SUFFIXES
from peerwatt.readers._tables import loose
from peerwatt.scenario._forecast import DAYS
from peerwatt.schema._errors import InputError
from peerwatt.schema._values import Horizon

_COARSEST_MINUTES = 60


def stamps(folder: Path) -> dict[str, int]:
    """When each file was last changed, by its path within `meters`."""
    files = (path for path in (folder / METERS).rglob("*") if not path.name.startswith((".", "~$")))
    known = (path for path in files if path.suffix.lower() in (*SUFFIXES, ".toml") and path.is_file())
    return {path.relative_to(folder / METERS).as_posix(): path.stat().st_ctime_ns for path in known}


def read_exports(folder: Path, history: History, calendar: Calendar, members: list[str], today: date) -> None:
    """Each file is read again when it changes or a member joins, and so is each that came after it."""
    first = date.fromisoformat(min([*history.keys("day"), today.isoformat()])) - timedelta(DAYS)
    days = [first + timedelta(number) for number in range((today - first).days + 1)]
    found, reread = list(_sources(stamps(folder), members)), False
    for name in set(history.keys("export")) - {name for name, _ in found}:
        history.drop("export", name)
    for name, stamp in found:
        basis = {"stamp": stamp, "members": members}
        if not (reread := reread or not basis.items() <= (history.get("export", name) or {}).items()):
            continue
        with history.transaction():
            try:
                said = {"notes": _read(folder / METERS / name, history, calendar, members, days)}
            except InputError as error:
                said = {"notes": [], "error": [told(error)]}
            history.put("export", name, basis | said)


def _sources(changed: dict[str, int], members: list[str]) -> Iterator[tuple[str, int]]:
    """What `settle --meters` would be given, oldest first: a table, a .toml file, or a folder of exports."""
    names, sources = set(map(loose, members)), dict[str, int]()
    listed = {path.parent: path for path in map(Path, changed) if path.suffix.lower() == ".toml"}
    for path, stamp in ((Path(name), stamp) for name, stamp in changed.items()):
        source = listed.get(path.parent) or (path.parent if loose(path.stem) in names else path)
        sources[source.as_posix()] = max(stamp, sources.get(source.as_posix(), 0))
    return iter(sorted(sources.items(), key=lambda pair: pair[::-1]))


def _read(
    path: Path, history: History, calendar: Calendar, members: list[str], days: list[date]
) -> list[str]:
    starts = [calendar.intervals(day) for day in days]
    about = {"minutes": calendar.length / 60, "timezone": str(calendar.zone)}
    horizons = [
        Horizon.model_validate({"intervals": len(own), "start": calendar.moment(own[0]).isoformat(), **about})
        for own in starts
    ]
    meters = find_meters(path, members, horizons[0], ())
    for own, metered in zip(starts, list(meters.read(horizons)), strict=True):
        for id, one in metered.items():
            if one.row_minutes > _COARSEST_MINUTES:
                meters.notes.append(
                    f"{id} has a reading only every {one.row_minutes:g} minutes, which is too few"
                )
            else:
                history.record(f"operator/{id}", own, one.kw.round(9))
    return list(dict.fromkeys(meters.notes))
