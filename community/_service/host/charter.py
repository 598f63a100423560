"""Who the members are, and which rules are in force. The market file proposes, and the members consent."""

from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.community._files.market import MARKET_FILE, PublicMarket
from peerwatt.community._files.sides import load_host
from peerwatt.community._service.clock import DAY, Clock
from peerwatt.community._service.days import as_data, undivided
from peerwatt.community._service.history import History
from peerwatt.community._service.host.roster import refuse_new_grid, rulebook_of
from peerwatt.community._service.notices import Roster
from peerwatt.community._service.rulebook import Rulebook
from peerwatt.scenario._load import read_toml
from peerwatt.scenario._market.size import refuse_oversized

_CAUTIOUS = {"pays_at_most": min, "earns_at_least": max}


class Charter:
    def __init__(self, folder: Path, history: History, clock: Clock) -> None:
        self._folder, self._history, self._clock = folder, history, clock
        self._read: tuple[int, int] | None = None
        self.refresh()

    @property
    def members(self) -> dict[str, dict[str, Any]]:
        return {str(one["id"]): one for one in self.roster.members}

    @property
    def keys(self) -> dict[str, str]:
        return {id: one["public_key"] for id, one in self.members.items() if "public_key" in one}

    def refresh(self) -> None:
        """A file with a fault raises, and leaves all as it was."""
        status = (file := self._folder / MARKET_FILE).stat()
        if (status.st_ino, status.st_mtime_ns) != self._read:
            data, kept = read_toml(file), self._history.get("roster")
            wanted = rulebook_of(self._folder, data)
            refuse_new_grid(rules := Rulebook(kept["rules"]) if kept else wanted, wanted)
            self.rules, self._wanted, self._read = rules, wanted, (status.st_ino, status.st_mtime_ns)
            self._listed, self._address = data.get("agent", []), data["community"]["address"]
            self.count_consents()

    def count_consents(self) -> None:
        """The file's rules come into force once every member with a key has consented to them."""
        wanted, waiting = self._wanted, list[str]()
        if wanted.digest != self.rules.digest:
            keyed = (str(one["id"]) for one in self._listed if "public_key" in one)
            waiting = [id for id in keyed if not self._history.get("consent", wanted.digest, member=id)]
            self.rules = self.rules if waiting else wanted
        self.roster = Roster(
            members=self._listed,
            address=self._address,
            rules=self.rules.data,
            proposed=wanted.data if waiting else None,
            waiting=waiting,
        )
        history, now = self._history, self.rules.calendar.floor(self._clock.now())
        with history.transaction():
            before = {str(one["id"]) for one in (history.get("roster") or {}).get("members", ())}
            for id in before ^ self.members.keys():
                history.put("membership", str(now), {"from": now, "is_member": id not in before}, member=id)
            history.put("roster", "", self.roster.plain())

    def rules_on(self, day: date) -> Rulebook:
        """A day keeps the rules under which it was fixed."""
        fixed = self._history.get("day", day.isoformat())
        return Rulebook(fixed["rules"]) if fixed else self.rules

    def fix(self, day: date) -> PublicMarket:
        """The day's market, with today's prices. Later it only gains those who join under the same rules."""
        kept, rules = self._history.get("market", day.isoformat()), self.rules_on(day)
        market = PublicMarket.model_validate(kept) if kept else None
        known = {member.id for member in market.agent} if market else set()
        if market and (known >= self.members.keys() or rules.digest != self.rules.digest):
            return market
        data, number = rules.on(day, list(self._with_limits(rules)))
        fresh = load_host(self._folder, number, data=data)
        refuse_oversized(fresh)
        notes, fresh = fresh.notes, undivided(fresh)
        joined = tuple(member for member in fresh.agent if member.id not in known)
        market = market.model_copy(update={"agent": (*market.agent, *joined)}) if market else fresh
        at = int(rules.calendar.intervals(day)[0])
        with self._history.transaction():
            self._history.put("market", day.isoformat(), as_data(market, public=False), at=at)
            public = {"rules": rules.data, "market": as_data(market, public=True)}
            self._history.put("day", day.isoformat(), public, at=at)
            self._history.put("notes", MARKET_FILE, notes)
        return market

    def _with_limits(self, rules: Rulebook) -> Iterator[dict[str, Any]]:
        """Each with what it has last said of its own tariff."""
        for id, member in self.members.items():
            stated = self._history.get("limits", member=id) or {}
            yield member | {
                key: prices if len(prices) * rules.calendar.length == DAY else _CAUTIOUS[key](prices)
                for key, prices in stated.items()
                if prices and np.abs(prices).max() < 1e6
            }
