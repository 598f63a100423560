"""What members consent to: the market file without its members, and how it applies to any day."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cached_property
from typing import Any, Self

from peerwatt.community._files.market import MARKET_FILE, Community, differing_keys, digest
from peerwatt.community._homes import FORECAST_GAP
from peerwatt.community._service.clock import DAY, HOUR, Calendar, Period
from peerwatt.readers._series import parse_start, parse_zone
from peerwatt.scenario._load import plain, references
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._values import Horizon
from peerwatt.schema._wording import key_part

_LOOK_AHEAD_HOURS = 24
_ANY_MIDNIGHT = "2020-01-01 00:00"


@dataclass(frozen=True)
class Rulebook:
    data: dict[str, Any]
    """The file's tables, and under `shares` the members' static shares, which decide money too."""

    @classmethod
    def of(cls, file: Mapping[str, Any]) -> Self:
        """Of a market file that is sound. Where the host can be reached is no rule."""
        data = json.loads(json.dumps(file, default=lambda moment: moment.isoformat()))
        members = data.pop("agent", ())
        data["community"].pop("address", None)
        data["horizon"].setdefault("timezone", "UTC")
        data.setdefault("sharing", {"price": "mid"})
        data.setdefault("market", {}).setdefault("gap", FORECAST_GAP)
        return cls(data | {"shares": {str(one["id"]): one["share"] for one in members if "share" in one}})

    @cached_property
    def digest(self) -> str:
        return digest(self.data)

    @cached_property
    def calendar(self) -> Calendar:
        horizon = self._horizon
        zone = parse_zone(str(horizon.timezone))
        return Calendar(zone, round(60 * horizon.minutes), self._community.clear_every_minutes)

    @property
    def ahead(self) -> int:
        """The intervals that each market plans beyond those that it fixes."""
        hours, horizon = self._community.look_ahead_hours, self._horizon
        if hours is None and self._is_daily and horizon.intervals > horizon.period:
            return horizon.intervals - horizon.period
        return round((_LOOK_AHEAD_HOURS if hours is None else hours) / horizon.hours)

    def opens(self, period: Period) -> float:
        """When its market is called. Its deadline is its start."""
        community = self._community
        latest = period.start - min(community.closes_after_s, 30 * community.clear_every_minutes)
        if community.closes_at is None or 60 * community.clear_every_minutes < DAY:
            return latest
        at = time(*map(int, community.closes_at.split(":")))  # type: ignore[arg-type]
        return min(datetime.combine(period.day - timedelta(1), at, self.calendar.zone).timestamp(), latest)

    def check(self) -> None:
        """Refuses what one market can have, but a service cannot."""
        if problems := [Problem(MARKET_FILE, *fault) for fault in self._faults()]:
            raise InputError(problems)

    def _faults(self) -> Iterator[tuple[str, str, str]]:
        length, every = self.calendar.length, 60 * self.calendar.every_minutes
        if length < 60 or HOUR % length:
            yield "horizon.minutes", "must divide an hour for --serve", "Give 60, 30 or 15"
        elif DAY % every or every % length:
            message = "must divide the day, and hold whole intervals"
            yield "community.clear_every_minutes", message, "Give 1440, 60 or horizon.minutes"
        if self._first.time() != time():
            remedy = "Lists count from there, so begin them and the horizon at 00:00 in horizon.timezone"
            yield "horizon.start", "is not a midnight, at which the days of a service begin", remedy
        if "agent_table" in self.data:
            yield (
                "agent_table",
                "cannot be kept up to date by `peerwatt invite`",
                "List the members as [[agent]]",
            )

    def file_for(self, members: Sequence[Mapping[str, Any]], address: str = "127.0.0.1:1") -> dict[str, Any]:
        """The market file under these rules."""
        data: dict[str, Any] = plain(self.data)
        shares = data.pop("shares")
        data["community"]["address"] = address
        return data | {"agent": [plain({**one, "share": shares.get(str(one["id"]))}) for one in members]}

    def on(self, day: date, members: Sequence[Mapping[str, Any]]) -> tuple[dict[str, Any], int]:
        """A file whose horizon is one day and the look-ahead, and the number that loads this day from it."""
        data, horizon, count = self.file_for(members), self._horizon, DAY // self.calendar.length
        own_length = self._is_daily and horizon.intervals > count  # Its lists may then be as long.
        data["horizon"] |= {
            "intervals": horizon.intervals if own_length else count + max(self.ahead, 1),
            "fixed_intervals": count,
            "start": self._first.isoformat(" ", "minutes"),
        }
        return data, (day - self._first.date()).days

    def without_tables(self) -> "Rulebook":
        """For a member, which has none of the host's tables."""
        return Rulebook(without_tables(self.data))

    def tabled(self) -> list[str]:
        """The keys that follow a table of the host's, and so may change with no consent."""
        return [
            f"{name}.{key_part(key)}"
            for name, table in self.data.items()
            if isinstance(table, dict)
            for key, value in table.items()
            if any(references(value))
        ]

    def changes_to(self, other: "Rulebook") -> list[str]:
        before, after = dict(_flat(self.data)), dict(_flat(other.data))
        return [
            f"{key}: {before.get(key, 'not set')} becomes {after.get(key, 'not set')}"
            for key in differing_keys(self.data, other.data)
        ]

    def lines(self) -> list[str]:
        return [f"{key} = {value}" for key, value in _flat(self.data) if key.startswith(_OF_MONEY)]

    @cached_property
    def _horizon(self) -> Horizon:
        return Horizon.model_validate(self.data["horizon"])

    @cached_property
    def _community(self) -> Community:
        return Community.model_validate(self.data["community"] | {"address": ""})

    @property
    def _is_daily(self) -> bool:
        return self._horizon.period * self.calendar.length == DAY

    @property
    def _first(self) -> datetime:
        first = parse_start((self._is_daily and self._horizon.start) or _ANY_MIDNIGHT)
        return (first.astimezone(self.calendar.zone) if first.tzinfo else first).replace(tzinfo=None)


_OF_MONEY = ("currency", "grid.", "sharing.key", "sharing.price", "sharing.steering", "market.", "shares.")


def _flat(data: Mapping[str, Any], path: str = "") -> Iterator[tuple[str, str]]:
    for key, value in data.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{path}{key_part(key)}.")
        else:
            yield path + key_part(key), json.dumps(value, ensure_ascii=False)


def without_tables(node: Any) -> Any:
    """With a constant in place of each series from a table."""
    if isinstance(node, dict):
        is_reference = isinstance(node.get("series"), str | int)
        return 1.0 if is_reference else {key: without_tables(value) for key, value in node.items()}
    return list(map(without_tables, node)) if isinstance(node, list) else node
