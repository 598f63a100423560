"""A scenario as the truth of a street, and the folders that its host and its owners would have made."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.community._files import split
from peerwatt.community._files.market import PRIVATE_KEYS, PUBLIC_KEYS
from peerwatt.community._files.sides import HOST_FILE, OWNER_FILE
from peerwatt.community._replay.past import check_replayable
from peerwatt.community._service.clock import Calendar
from peerwatt.community._service.days import window
from peerwatt.community._service.home.settings import quantities
from peerwatt.community._service.host import roster
from peerwatt.deploy._files import write_whole
from peerwatt.devices._renewable import Renewable
from peerwatt.outcome._files import write_rows
from peerwatt.outcome._text import safe_name
from peerwatt.readers._series import Shelf, parse_start, parse_zone
from peerwatt.scenario._forecast import DAYS
from peerwatt.scenario._load import load_scenario, plain
from peerwatt.scenario._market.schema import Agent, MarketScenario
from peerwatt.scenario._store import toml_text
from peerwatt.schema._errors import InputError, Problem

_MEASURED = ("load", "pv", "wind")
_ANY_DAY = "2026-06-01 00:00"


class Street:
    def __init__(self, case: str, settings: Sequence[str], days: int) -> None:
        """Settings of `[community]` are for the host."""
        self._for_host = [one for one in settings if one.strip().startswith("community.")]
        self._case, self._shelf, self.count = case, Shelf(), days
        self._settings, self.notes = [one for one in settings if one not in self._for_host], list[str]()
        check_replayable(first := self._load(0), days, tables=True)
        if first.horizon.start is None:
            self._settings.append(f"horizon.start={_ANY_DAY}")
        if not first.sharing:
            self._settings += ["sharing.price=mid", *["imbalance=null"] * bool(first.imbalance)]
        self.first = first = self._load(0)
        horizon, start = first.horizon, parse_start(str(first.horizon.start))
        self.calendar = Calendar(parse_zone(horizon.timezone or "UTC"), round(60 * horizon.minutes), 1440)
        self._date, self.days = start.date(), {number: self._load(number) for number in range(days)}
        if start.time() != time() or any(
            one.horizon.intervals != len(self.starts(n)) for n, one in self.days.items()
        ):
            remedy = "Let it be one day long from midnight, and name its horizon.timezone"
            raise InputError(Problem(case, "horizon", "is not a day of the calendar", remedy))
        self._add_neighbours()
        self.notes += first.notes

    def date(self, number: int) -> date:
        return self._date + timedelta(number)

    def starts(self, number: int) -> list[int]:
        return list(self.calendar.intervals(self.date(number)).tolist())

    def agent(self, id: str, number: int) -> Agent:
        return next(agent for agent in self.days[number].members if agent.id == id)

    def found(self, folder: Path, address: str) -> None:
        first = self.first
        rules = first.model_dump(
            include={"name", "currency", "market", "detection", "runtime"}, exclude_defaults=True
        )
        rules = plain(rules) | {
            "grid": self._tabled(lambda day: plain(day.grid), folder / "prices.csv", "per_kWh")
        }
        assert first.sharing
        sharing = plain(first.sharing.model_dump(exclude={"error_kw"}))
        settings = [f"horizon.minutes={first.horizon.minutes:g}", *self._for_host]
        roster.found(folder, address, str(self.calendar.zone), settings, rules | {"sharing": sharing})
        if first.feeder:
            write_whole(folder / HOST_FILE, split.host_text(first, ()))

    def entry(self, id: str) -> dict[str, Any]:
        """What is public of a member, with a connection that carries every day of the rehearsal."""
        agent, size = self.agent(id, 0), max(self.agent(id, number).size_kw() for number in self.days)
        public = agent.model_dump(include={*PUBLIC_KEYS} - {"partners"}, exclude_defaults=True)
        return {"connection_kw": split.connection_for(size or 1.0), **public}

    def furnish(self, folder: Path, id: str, broker: str | None, *, totals: bool) -> None:
        """The owner's file names only what is steered. The rest is measured."""

        def own(day: MarketScenario) -> Any:
            agent = next(one for one in day.members if one.id == id)
            return plain(
                agent.model_dump(include={"id", *PRIVATE_KEYS} - {*_MEASURED}, exclude_defaults=True)
            )

        agent = self.agent(id, 0)
        plants = agent.devices_of(Renewable)
        curtails = any(plant.curtailable for plant in plants) and self._may_curtail(agent)
        left_out = ("meter",) if totals else ("imported", "exported")
        names = [name for name in quantities(agent) if name not in left_out and (plants or name != "pv")]
        home = {
            "steering": True,
            "curtail_pv": curtails,
            "stale_minutes": 1.5 * self.first.horizon.minutes,
            "input": {name: {"topic": readings_topic(id), "key": name, "time": "time"} for name in names},
        } | ({"mqtt": {"address": broker}} if broker else {})
        data = {"format_version": 1, "agent": [self._tabled(own, folder / "own.csv", None)], "home": home}
        write_whole(folder / OWNER_FILE, toml_text(data), 0o600)

    def _may_curtail(self, agent: Agent) -> bool:
        """Otherwise its PV would never be told to give less, and it need not trade for itself."""
        tariffs = (agent.tariff(day.grid) for day in self.days.values())
        is_limited = self.first.managed_feeder or agent.max_export_kw is not None or agent.inverter_kw
        nothing_steered = not any(one.is_steered for one in self.first.members)
        return bool(is_limited or nothing_steered) or any(
            one and np.min(one.sell_price) < 0 for one in tariffs
        )

    def _load(self, number: int) -> MarketScenario:
        day = load_scenario(
            self._case, self._settings, day=number, ahead=0, shelf=self._shelf, sight="hindsight"
        )
        if not isinstance(day, MarketScenario) or not day.sees_devices:
            remedy = "Give one with its agents' devices"
            raise InputError(Problem(self._case, "", "is not a whole peer-to-peer market", remedy))
        return day

    def _add_neighbours(self) -> None:
        """The days before, for the forecasts, and those after, for the look-ahead."""
        for numbers in (range(-1, -DAYS - 1, -1), range(self.count, self.count + 2)):
            with suppress(InputError):
                for number in numbers:
                    self.days[number] = self._load(number)
        if -1 not in self.days:
            self.notes.append("the case has no earlier readings, so its first day is also the day before")
        for number, like in ((-1, 0), (-2, -1), (self.count, self.count - 1), (self.count + 1, self.count)):
            if number not in self.days:
                self.days[number] = window(day := self.days[like], day.horizon, 0, len(self.starts(number)))

    def _tabled(self, of: Any, file: Path, unit: str | None) -> Any:
        """The first day's data, with each series as a column of a table that holds all the days."""
        numbers = sorted(number for number in self.days if number >= -2)
        data, columns = {number: of(self.days[number]) for number in numbers}, {}
        for path in list(_series_in(data[0], self.days[0].horizon.intervals)):
            name = " ".join(map(str, path))
            columns[name] = np.concatenate([_at(data[number], path) for number in numbers]).tolist()
            own = {"unit": unit or "kW"} if unit or name.endswith("kw") else {"scale": 1.0}
            _at(data[0], path[:-1])[path[-1]] = {"series": name, "file": file.name, "stamps": "start", **own}
        if columns:
            file.parent.mkdir(parents=True, exist_ok=True)
            times = (
                self.calendar.moment(start).isoformat() for number in numbers for start in self.starts(number)
            )
            write_rows(file, ("time", *columns), zip(times, *columns.values(), strict=True))
        return data[0]


def readings_topic(id: str) -> str:
    return f"rehearsal/{safe_name(id)}/readings"


def _series_in(node: Any, intervals: int, path: tuple[Any, ...] = ()) -> Iterator[tuple[Any, ...]]:
    if isinstance(node, list) and len(node) == intervals and isinstance(node[0], float):
        yield path
    elif isinstance(node, dict | list):
        for key, value in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _series_in(value, intervals, (*path, key))


def _at(node: Any, path: tuple[Any, ...]) -> Any:
    for key in path:
        node = node[key]
    return node
