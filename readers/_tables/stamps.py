"""Dates and times as people spell them. Whether the day or the month comes first is the caller's choice."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone
from functools import lru_cache

from peerwatt.readers._tables.numbers import parse_number
from peerwatt.readers._tables.zones import abbreviations

_MONTH_NAMES = (
    "jan ene gen|feb fév fev|mar mär mrz mrt|apr avr abr|may mai mei mag maj|jun juin giu|jul juil lug|"
    "aug aoû ago|sep set|oct okt ott out|nov|dec dez déc dic"
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()}
TIME_NAMES = ("time", "timestamp", "datetime", "date", "datum", "zeit", "zeitstempel")
_OF_TIME = re.compile(
    r"(?<![a-z])(?:(?:date|start|end|unix)?(?:time(?:stamp)?|date)|ts|epoch|unix|start|end|from|to|day|hours?|"
    r"datum|uhrzeit|zeit(?:stempel|punkt)?|fecha|hora|heure|horodat\w+|data|ora|tijd\w*|dato|tid)(?![a-z])",
    re.IGNORECASE,
)
_DRESSING = re.compile(r"""^=?["']|["']$|(?<=[\dZ])\[[\w/+-]+\]$|\b(?:kl|klo)\.? ?(?=\d)""")
_DOTTED = re.compile(r"(?<=\d[ T])(\d\d?)[.h](\d\d)(?:\.(\d\d))?(?=$| |[+Z])")
_JOINED = re.compile(r"(?<=\d)(?:_|(?<=\d{4}-\d\d-\d\d)-)(?=\d\d:\d\d)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? ", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?<![\d:+])(?P<hour>\d{1,2})(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr)? ?\(?(?P<zone>[a-z]{1,5})?"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?$",
    re.IGNORECASE,
)
_RANGE = re.compile(r"(?<=[\dmMT)]) [-–] .*\d[AB]?:\d\d.*")
_HOURS = re.compile(r"\d\d?:\d\d[-–]\d\d?:\d\d")
COMPACT = re.compile(r"((?:19|20)\d{6}):(\d\d)\d\d")
"""PVGIS's stamps. They are in UTC, and each stands for the hour that it lies in."""
_NUMBERED = re.compile(
    r"(?:h|he|hr|hour|hora|ora|stunde|p|q|period|interval|value)?[ _]?(\d{1,3})", re.IGNORECASE
)
_LEAST_COLUMNS = 23
_SHEET_EPOCH = datetime(1899, 12, 30)
NO_DATE = date(1904, 1, 1)
"""Stands in for the date of a bare time of day."""


def parse_stamp(text: str, *, day_first: bool = True) -> datetime | None:
    """A date, a time of day, or both. Of a range such as `00:00 - 01:00`, its start."""
    try:
        stamp = _parse(text, day_first)
    except OverflowError:
        return None
    return stamp if stamp and 1 < stamp.year < 9999 else None


def is_date(text: str, or_time: bool = False) -> bool:
    """Whether it is a date in either order, with or without a time. `or_time` admits a bare time of day."""
    if not 3 < len(text) < 100 or re.fullmatch(r"[-+]?\d{0,7}[.,]?\d{0,3}(?<!\d{8})|\D*", text):
        return False
    stamp = parse_stamp(text) or parse_stamp(text, day_first=False)
    return stamp is not None and (or_time or stamp.year != NO_DATE.year)


def names_a_time(name: str) -> bool:
    return bool(_OF_TIME.search(spaced(name)))


def spaced(name: str) -> str:
    """With a space before each capital that begins a word, as in `startTime`."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)


def _parse(text: str, day_first: bool) -> datetime | None:
    if len(text) > 100:
        return None
    text = text.replace(" to ", " - ").replace(" bis ", " - ")
    if text[13:14] != ":" or text[-1] in "]\"'":
        text = _JOINED.sub(" ", _DRESSING.sub("", text))
        text = _DOTTED.sub(lambda clock: ":".join(filter(None, clock.groups())), text)
    if (text[4:5] == "-" or text[8:9] == "T") and " - " not in text:
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    if compact := COMPACT.fullmatch(text):
        with suppress(ValueError):
            return datetime.strptime("".join(compact.groups()), "%Y%m%d%H").replace(tzinfo=UTC)
    text = re.sub(r"(?<=\d)[AB]:(?=\d\d)", ":", " ".join(text.split()))  # the two hours when clocks go back
    if hours := _HOURS.search(text):
        begin, end = (part.split(":") for part in re.split("[-–]", hours[0]))
        # Unlike an offset from UTC, the end of a range follows its start closely.
        if (
            0 < (60 * (int(end[0]) - int(begin[0])) + int(end[1]) - int(begin[1])) % 1440 <= 60
            and text[hours.start() - 1 : hours.start()] != ":"
        ):
            text = text[: hours.start()] + ":".join(begin)
    if ":" in text.partition(" - ")[0]:
        text = _RANGE.sub("", text)
    clock = _CLOCK.search(text)
    day = _date(text[: clock.start()] if clock else text, day_first)
    if day is None or (day == NO_DATE and not clock):
        return None
    midnight = datetime(day.year, day.month, day.day)
    with suppress(ValueError, KeyError, OverflowError):
        return (midnight + _since_midnight(clock)).replace(tzinfo=_zone(clock)) if clock else midnight
    return None


def parse_serial(text: str) -> datetime | None:
    """A time stored as a number: a spreadsheet's days, Unix time, or YYYYMMDDhhmm."""
    for spelling in ("%Y%m%d%H%M", "%Y%m%d%H%M%S"):
        if len(text) == len(spelling) + 2 and text.startswith("20"):
            with suppress(ValueError):
                return datetime.strptime(text, spelling)
    number = parse_number(text.replace(",", "."), ".") or 0
    if 25_000 < number < 75_000:
        return _SHEET_EPOCH + timedelta(minutes=round(number * 1440))
    for unit in (1, 1e3, 1e6, 1e9):
        if 5e8 < number / unit < 2.5e9:
            return datetime.fromtimestamp(number / unit, UTC)
    return None


def unix_time(text: str) -> datetime | None:
    return stamp if len(text) > 9 and (stamp := parse_serial(text)) and stamp.tzinfo else None


def clock_columns(header: Sequence[str]) -> dict[int, timedelta | int]:
    """In a table of one row a day: the columns of values, each with its time of day or else its number."""
    if len(header) < _LEAST_COLUMNS:
        return {}
    stamps = {at: parse_stamp(cell) for at, cell in enumerate(header) if ":" in cell and len(cell) < 30}
    midnight = datetime.combine(NO_DATE, datetime.min.time())
    times: dict[int, timedelta | int] = {
        at: stamp.replace(tzinfo=None) - midnight
        for at, stamp in stamps.items()
        if stamp and stamp.year == NO_DATE.year
    }
    if len(times) >= _LEAST_COLUMNS:
        return times
    times = {at: int(match[1]) for at, cell in enumerate(header) if (match := _NUMBERED.fullmatch(cell))}
    counted = list(times.values()) in ([*range(len(times))], [*range(1, len(times) + 1)])
    return times if counted and len(times) in (24, 25, 48, 50, 96, 100, 288) else {}


def has_open_order(text: str) -> bool:
    """Whether its date is spelled in a way that some read day first and some month first."""
    return bool(re.match(r"\d\d?[/-]\d\d?[/-]\d", _WEEKDAY.sub("", text)))


@lru_cache(maxsize=4096)
def _date(text: str, day_first: bool) -> date | None:
    text = re.sub(r"(?<=\d)(?:T$|st\b|nd\b|rd\b|th\b)| at $", "", _WEEKDAY.sub("", text))
    if not text:
        return NO_DATE
    if compact := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d) ?", text):
        parts = list(compact.groups())
    else:
        parts = re.split(r"[ ,./-]+", text.strip(" ,."))
    if len(parts) != 3:
        return None
    first, second, third = parts
    if len(first) == 4 and first.isdigit():
        year, month, day = parts
    elif first.isalpha() or (second.isdigit() and not day_first):
        year, month, day = third, first, second
    else:
        year, month, day = third, second, first
    if len(day) > 2 or (month.isdigit() and len(month) > 2):
        return None  # a number such as 1,012.50
    with suppress(ValueError, KeyError):
        name = month.casefold()
        number = int(month) if month.isdigit() else _MONTHS.get(name[:4]) or _MONTHS[name[:3]]
        return date({2: 2000, 4: 0}[len(year)] + int(year), number, int(day))
    return None


def _since_midnight(clock: re.Match[str]) -> timedelta:
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or (hour > 12 if clock["half"] else (hour, minute, second) > (24, 0, 0)):
        raise ValueError("no such time of day")
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] in "pP" else 0)
    return timedelta(hours=hour, minutes=minute, seconds=second)


def _zone(clock: re.Match[str]) -> timezone | None:
    """None also for a name such as CST, which stands for several zones."""
    word = (clock["zone"] or "").upper()
    known = word in ("", "Z", "UTC") or word in abbreviations()
    if not clock["sign"] and (not word or (not known and len(word) > 2 and word.endswith("T"))):
        return None
    shift = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
    named = timedelta() if word in ("", "Z", "UTC") else abbreviations()[word][1]
    return timezone(named - shift if clock["sign"] == "-" else named + shift)
