"""A scenario's days as they turned out, and as they could be known beforehand."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from peerwatt.devices._device import Device
from peerwatt.readers._series import Shelf
from peerwatt.readers._tables.zones import MINUTE
from peerwatt.scenario._forecast import NoHistory, Sight
from peerwatt.scenario._load import load_scenario
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError, Problem

_LOOK_AHEAD_HOURS = 24
"""Unless the scenario has its own. Less empties the stores too soon, and more only takes longer."""


class Past:
    def __init__(self, case: str, overrides: Sequence[str], days: int | None) -> None:
        """With no number of `days`, it has all that the tables hold, less those that cannot be read."""
        self._case, self._overrides, self._shelf = case, list(overrides), Shelf()
        self._strict = days is not None
        self.notes: dict[str, None] = {}
        self.skipped: list[str] = []
        self.first = first = self._load(None, "hindsight", None)
        check_replayable(first, days, tables=bool(self._shelf.timelines))
        horizon = first.horizon
        self._period = horizon.period
        self._ahead = horizon.intervals - horizon.period or max(round(_LOOK_AHEAD_HOURS / horizon.hours), 1)
        if not first.sharing:
            self._overrides += ["sharing.price=mid", *["imbalance=null"] * bool(first.imbalance)]
            self.notes[
                "the scenario has no [sharing], so the meters are shared by demand at the mid price"
            ] = None
        self.days = days or self._days_held()
        self._true(self.days - 1)

    def _days_held(self) -> int:
        horizon = self.first.horizon
        shortest = min(one.end - one.first for one in self._shelf.timelines.values())
        for day in range(int(shortest / (horizon.period * horizon.minutes * MINUTE)), 0, -1):
            with suppress(InputError):
                self._true(day)
                return day + 1
        return 1

    def __iter__(self) -> Iterator[tuple[int, MarketScenario]]:
        """Each day as it turned out."""
        for day in range(self.days):
            try:
                scenario = self._true(day)
            except InputError as error:
                if self._strict or not day:
                    raise
                self.skipped.append(f"day {day} is left out: {error.problems[1]}")
            else:
                self.notes |= dict.fromkeys(scenario.notes)
                yield day, scenario

    def foreseen(self, day: int, days: int) -> MarketScenario:
        """So many days as they turned out, and the look-ahead, but nothing beyond the last of all days."""
        ahead = min((days - 1) * self._period + self._ahead, (self.days - 1 - day) * self._period)
        with suppress(InputError):
            return self._load(day, "hindsight", ahead)
        return self._true(day)

    def beforehand(self, day: int) -> MarketScenario | None:
        """None while no readings have arrived to forecast from."""
        try:
            return self._load(day, "beforehand", self._ahead)
        except NoHistory:
            return None

    def _true(self, day: int) -> MarketScenario:
        try:
            return self._load(day, "hindsight", 0)
        except InputError as error:
            context = Problem("", "--days", f"day {day} cannot be loaded", "Ask for fewer days, or add data")
            raise InputError([context, *error.problems]) from None

    def _load(self, day: int | None, sight: Sight, ahead: int | None) -> MarketScenario:
        scenario = load_scenario(
            self._case, self._overrides, ahead=ahead, day=day, shelf=self._shelf, sight=sight
        )
        if not isinstance(scenario, MarketScenario) or not scenario.sees_devices:
            message = "is not a whole peer-to-peer market"
            raise InputError(Problem(self._case, "", message, "Give one with its agents' devices"))
        return scenario


def check_replayable(scenario: MarketScenario, days: int | None, *, tables: bool) -> None:
    problems = [
        Problem(
            "", f"agent.{agent.id}.{name}", "cannot be replayed, as its kind has no `operate`", "Remove it"
        )
        for agent in scenario.members
        for name, _, device in agent.devices()
        if type(device).operate is Device.operate
    ]
    if scenario.grid is None:
        problems.append(
            Problem("", "grid", "is missing", "A replay compares bills, so give the retailer's prices")
        )
    if days is None and not tables:
        problems.append(
            Problem("", "--days", "is needed, since no table sets an end", "Give a number of days")
        )
    elif days is not None and days < 1:
        problems.append(Problem("", "--days", f"is {days}", "Give a whole number, 1 or more"))
    if problems:
        raise InputError(problems)
