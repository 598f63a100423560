"""A horizon's intervals as times on the clock."""

from datetime import UTC, timedelta
from functools import lru_cache

from peerwatt.readers._series import parse_start, parse_zone
from peerwatt.schema._values import Horizon


def clock(horizon: Horizon, interval: int) -> str:
    """When an interval begins, like `2025-06-30 14:00+02:00`. Empty if the horizon has no start."""
    if horizon.start is None:
        return ""
    start, zone = parse_start(horizon.start), parse_zone(horizon.timezone) if horizon.timezone else None
    start, later = start.replace(tzinfo=start.tzinfo or zone), timedelta(minutes=interval * horizon.minutes)
    moment = (
        (start.astimezone(UTC) + later).astimezone(zone or start.tzinfo) if start.tzinfo else start + later
    )
    return moment.isoformat(" ", "minutes")


@lru_cache(maxsize=64)
def clocks(horizon: Horizon) -> list[str]:
    return [clock(horizon, interval) for interval in range(horizon.intervals)]


def gap_between(earlier: Horizon, later: Horizon) -> str:
    """Like `from … until …`. Empty if one begins where the other's fixed intervals end, or nothing tells."""
    end, begin = clock(earlier, earlier.period), clock(later, 0)
    return f"from {end} until {begin}" if end and begin and parse_start(end) != parse_start(begin) else ""


def intervals_between(earlier: Horizon, later: Horizon) -> int:
    """From the start of one to that of the other, to the nearest interval. 0 if nothing tells."""
    if not (earlier.start and later.start) or earlier.minutes != later.minutes:
        return 0
    first, second = (parse_start(clock(horizon, 0)) for horizon in (earlier, later))
    if (first.tzinfo is None) != (second.tzinfo is None):
        return 0
    return round((second - first) / timedelta(minutes=later.minutes))
