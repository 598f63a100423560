"""An owner's folder as a service sees it: its own file, and its copies of the host's notices."""

from datetime import date
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from peerwatt.community._files.market import MARKET_FILE, PublicMarket, differing_keys
from peerwatt.community._files.sides import OWNER_FILE, load_market, load_owner
from peerwatt.community._files.split import stated_limits
from peerwatt.community._service.clock import DAY
from peerwatt.community._service.days import window
from peerwatt.community._service.history import History
from peerwatt.community._service.home.meters import HomeMeters
from peerwatt.community._service.home.settings import read_home
from peerwatt.community._service.notices import Roster
from peerwatt.community._service.rulebook import Rulebook
from peerwatt.devices._device import Device
from peerwatt.devices._renewable import Renewable
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import listing

MEASURED_PV = "pv_0"


class Owner:
    """It is made anew when the file or the roster changes."""

    def __init__(self, folder: Path, history: History, now: float) -> None:
        self._folder, self._history = folder, history
        self.id: str = history.get("member")["id"]
        self.roster = Roster.model_validate(history.get("roster"))
        self.rules = Rulebook(self.roster.rules)
        self.calendar, self._entry = self.rules.calendar, history.get("member")["entry"]
        self.on = lru_cache(4)(self._on)
        self.market_on = lru_cache(4)(self._market_on)
        self.alone_on = lru_cache(4)(partial(self._own, self.rules))
        """Its own scenario, whether or not the host has fixed the day's prices."""
        scenario = self.alone_on(self.calendar.day_of(now))
        self.agent, self.notes, self.currency = scenario.agent[0], scenario.notes, scenario.currency
        self.home = read_home(folder / OWNER_FILE, self.agent)
        self.meters = HomeMeters(history, self.home, self.agent, self.calendar)

    @property
    def devices(self) -> dict[str, Device]:
        """Those that are sent set-points."""
        own = {
            name: device
            for name, _, device in self.agent.devices()
            if device.is_steered
            or (isinstance(device, Renewable) and device.curtailable)
            or getattr(device, "shed_price", None) is not None
        }
        is_measured = self.home.curtail_pv and not self.listed("pv")
        return own | ({MEASURED_PV: Renewable(kw=0.0)} if is_measured else {})

    def listed(self, *kinds: str) -> tuple[Device, ...]:
        return tuple(device for _, kind, device in self.agent.devices() if kind in kinds)

    def has_consented(self, rules: Rulebook) -> bool:
        return self._history.get("consented", rules.digest) is not None

    def limits(self, day: date) -> dict[str, list[float]]:
        """What the host must know of its own tariff to give it no worse a price, rounded to the cent."""
        own, count = self.alone_on(day), DAY // self.calendar.length
        stated = stated_limits(window(own.agent[0], own.horizon, 0, own.horizon.period))
        # On a day of 23 or 25 hours, one figure for the whole day is the safe one.
        return {
            key: np.resize(prices, count if np.ndim(prices) == 0 else len(prices)).tolist()
            for key, prices in stated.items()
        }

    def _on(self, day: date) -> MarketScenario:
        """Its own scenario, under the prices that the host has fixed. Raises `InputError` until it has."""
        market, rules = self.market_on(day)
        own = self.alone_on(day) if rules == self.rules else self._own(rules, day)
        return own.model_copy(update={"grid": market.grid})

    def _market_on(self, day: date) -> tuple[PublicMarket, Rulebook]:
        """The host's word is taken only for what follows its tables, and for who the members are."""
        if (paper := self._history.get("day", day.isoformat())) is None:
            raise InputError(Problem("", "", f"the host has published no prices for {day}"))
        market, rules = PublicMarket.model_validate(paper["market"]), Rulebook(paper["rules"])
        if not self.has_consented(rules):
            raise InputError(Problem("", "", f"the rules of {day} are not those that you consented to"))
        data, number = rules.without_tables().on(day, [self._alone])
        free = ("agent", "meter_only", "the order", "community.address", "sharing.error_kw", *rules.tabled())
        keys = differing_keys(load_market(self._folder, number, data).view(), market.view())
        if wrong := [key for key in keys if not key.startswith(free)]:
            raise InputError(
                Problem(MARKET_FILE, "", f"the host departs from the rules in {listing(wrong, 4)}")
            )
        return market, rules

    def _own(self, rules: Rulebook, day: date) -> MarketScenario:
        data, number = rules.without_tables().on(day, [self._alone])
        return load_owner(self._folder, number, public=data)

    @property
    def _alone(self) -> dict[str, object]:
        return {key: value for key, value in self._entry.items() if key not in ("partners", "absent_kw")}
