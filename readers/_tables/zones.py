"""Time zones: by the names that files and users give them, and applied to the times on a clock."""

import re
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from typing import TypeAlias
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import NDArray
from tzlocal.windows_tz import win_tz

from peerwatt.schema._faults import Fault
from peerwatt.schema._wording import closest, show

MINUTE = 60_000
HOUR = 60 * MINUTE
DAY = 24 * HOUR
EPOCH = datetime(1970, 1, 1)
MILLISECOND = timedelta(milliseconds=1)
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]

_REGIONS = (
    *("Europe/Brussels", "Europe/Athens", "Europe/Lisbon", "Europe/London", "Pacific/Auckland", "Asia/Tokyo"),
    *("America/New_York", "America/Denver", "America/Los_Angeles"),
    *("Australia/Sydney", "Australia/Adelaide", "Australia/Perth"),
)
"""Their abbreviations are known. CST and IST stand for several zones each, and so are not."""
_GERMAN = {"MEZ": "CET", "MESZ": "CEST"}
_NAME = re.compile(r"\b[A-Z][A-Za-z]+(?:/[A-Z][\w+-]*){1,2}")
_IN_WORDS = re.compile(r"((?:[A-Z][A-Za-z]*\.? ){1,4}?)(Standard |Daylight |Summer )?Time\b")
_OFFSET = re.compile(
    r"(?:(?<![A-Z])(?:UTC|GMT)|(?<![A-Za-z])(?:[uU]tc|gmt))(?![a-zA-Z])(?: ?([+-])(\d\d?)(?::?(\d\d))?)?"
)
_ABBREVIATION = re.compile(r"(?<![A-Z])[A-Z]{2,3}[TZ](?![A-Za-z])")
_PLAINLY_A_ZONE = re.compile(r"AEST|(?:CE|ME|EE|WE)S?[TZ]")
_OF_TIME = re.compile(r"(?i)time|zone|date|hour")


def parse_zone(name: str) -> tzinfo:
    if zone := _zone(win_tz.get(name, name)):
        return zone
    example = closest(name, available_timezones()) or "Europe/Berlin"
    raise Fault(f"there is no time zone {show(name)}", f"Use a name such as {show(example)}")


def _zone(name: str) -> ZoneInfo | None:
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(name)
    return None


@cache
def abbreviations() -> dict[str, tuple[ZoneInfo, timedelta]]:
    """Each with a zone that uses it, and its offset from UTC."""
    seasons = [(ZoneInfo(name), datetime(2024, month, 1)) for name in _REGIONS for month in (1, 7)]
    known = {str(zone.tzname(day)): (zone, zone.utcoffset(day) or timedelta()) for zone, day in seasons}
    return known | {german: known[english] for german, english in _GERMAN.items()}


def zones_in(text: str) -> list[tzinfo]:
    """The zone that a text names. A second one, with no summer time, where a name such as CET may mean it."""
    for name in _NAME.findall(text):
        if zone := _zone(name):
            return [zone]
    for place, season in _IN_WORDS.findall(text):
        place = re.sub(r"^.*[zZ]one ", "", place)
        if name := win_tz.get(f"{place}Standard Time"):
            if season or not re.search("Europe|GMT|UTC", place):
                return [ZoneInfo(name)]
            return _either(ZoneInfo(name))
    words = [
        word
        for word in _ABBREVIATION.findall(text)
        if word in abbreviations() and word != "GMT"
        if _PLAINLY_A_ZONE.fullmatch(word) or _OF_TIME.search(text) or re.search(r"UTC|GMT|AEST", text)
    ]
    offset = _OFFSET.search(text)
    if offset and not (words and (text.index(words[0]) < offset.start() or "BST" in words)):
        sign, hours, minutes = offset.groups()
        shift = timedelta(hours=int(hours or 0) % 24, minutes=int(minutes or 0) % 60)
        shift = -shift if sign == "-" else shift
        return [_of_city(text[offset.end() :], shift) or (timezone(shift) if sign else UTC)]
    if not words:
        return []
    zone, shift = abbreviations()[words[0]]
    if any(abbreviations()[word][1] != _standard(zone) for word in words if abbreviations()[word][0] == zone):
        return [zone]
    return [timezone(shift)] if words[0] == "AEST" else _either(zone)


def _standard(zone: ZoneInfo) -> timedelta:
    return min(zone.utcoffset(datetime(2024, month, 1)) or timedelta() for month in (1, 7))


def _either(zone: ZoneInfo) -> list[tzinfo]:
    return [zone, timezone(_standard(zone))]


def _of_city(text: str, shift: timedelta) -> ZoneInfo | None:
    """Windows shows a zone by its offset in winter and its cities: `(UTC+01:00) Amsterdam, Berlin`."""
    if not (listed := re.match(r"\) ([A-Z][\w ,]+)", text)):
        return None
    cities = {f"/{city.strip().replace(' ', '_')}" for city in listed[1].split(",")}
    zones = (ZoneInfo(name) for name in sorted(available_timezones()) if name.endswith(tuple(cities)))
    return next((zone for zone in zones if _standard(zone) == shift), None)


def offset_at(zone: tzinfo, instant: int) -> int:
    """From UTC. Like all times here, both are milliseconds."""
    moment = (EPOCH + instant * MILLISECOND).replace(tzinfo=UTC).astimezone(zone)
    return (moment.utcoffset() or timedelta()) // MILLISECOND


def _offset_by_clock(zone: tzinfo, wall: int, fold: int = 0) -> int:
    return (zone.utcoffset((EPOCH + wall * MILLISECOND).replace(fold=fold)) or timedelta()) // MILLISECOND


def localise(walls: Integers, zone: tzinfo, *, ends: bool) -> tuple[Integers, Flags]:
    """The offset of each time on the clock, and which of them the clocks skip.

    Some files stamp an end by the clock that ran up to it, so ends are tried both ways.
    """
    readings = [_in_zone(walls - back, zone) for back in (0, 1000)[: 1 + ends]]
    return max(readings, key=lambda one: len(np.unique((walls - one[0])[~one[1]]))) if ends else readings[0]


def _in_zone(walls: Integers, zone: tzinfo) -> tuple[Integers, Flags]:
    """Of a time that the clocks show twice, the file's order says which is the earlier."""
    days, day_of = np.unique(walls // DAY, return_inverse=True)
    before, after = (
        np.array([_offset_by_clock(zone, day * DAY + edge) for day in days.tolist()], dtype=np.int64)
        for edge in (-2 * HOUR, DAY + 2 * HOUR)
    )
    offsets, skipped = before[day_of], np.zeros(len(walls), dtype=bool)
    changing = np.flatnonzero((before != after)[day_of])
    counts, seen = Counter(walls[changing].tolist()), set()
    for at, wall in zip(changing.tolist(), walls[changing].tolist(), strict=True):
        early, late = (_offset_by_clock(zone, wall, fold) for fold in (0, 1))
        second = counts[wall] > 1 and (wall in seen) != (walls[0] > walls[-1])
        offsets[at], skipped[at] = late if early > late and second else early, early < late
        seen.add(wall)
    return offsets, skipped
