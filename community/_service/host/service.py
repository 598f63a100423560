"""`peerwatt host --serve`: one socket for the members' reports and for each market's rounds."""

import asyncio
import random
import time
from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from peerwatt.community._meeting.host import HostBus, listening
from peerwatt.community._meeting.premises import Options, own_identity
from peerwatt.community._service.clock import DAY, Clock
from peerwatt.community._service.history import RECENT_DAYS, History
from peerwatt.community._service.host.charter import Charter
from peerwatt.community._service.host.exports import stamps
from peerwatt.community._service.host.markets import CAUGHT_UP_DAYS, Markets
from peerwatt.community._service.host.office import INVITED, Office
from peerwatt.community._service.host.page import HostSite
from peerwatt.community._service.host.roster import hosts_history
from peerwatt.community._service.jobs import Troubles, sole_use
from peerwatt.community._service.web import HOST_PORT, serving
from peerwatt.deploy._capacity import claim_files
from peerwatt.deploy._files import SECRET
from peerwatt.deploy._workshop import Job
from peerwatt.outcome._stored import HOST
from peerwatt.protocol._bus.desk import MARK, Message, packed, unpacked
from peerwatt.protocol._faults import Chance, parse_fault
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import BUS, Reporter
from peerwatt.protocol._sockets import Sockets

_CHORES_S = 60.0
"""Readings are settled once they have stayed the same for this long, so that a trickle is settled once."""
_SHORT_LIVED = ("call", "outlook", "receipt", "pace", "network")


def serve(
    folder: Path, options: Options, pages: str | None, log: Troubles, ready: Callable[[str], None]
) -> None:
    """Until it is interrupted. `ready` is given the address of the pages."""

    async def run(history: History) -> None:
        charter = Charter(folder, history, Clock())
        identity = own_identity(folder, options.key, charter.rules.data["community"]["host_key"], "the host")
        listen = options.listening_address(charter.roster.address)
        claim_files(Part(BUS, BUS, "", tuple(charter.keys), {}), listen)
        sockets = Sockets(identity, Reporter(HOST), 1)
        service = _Service(folder, history, charter, sockets, options, log)
        try:
            with serving(service.site, folder, pages, HOST_PORT) as url:
                sockets.loop.call_soon(ready, url)
                await service.run(listen, {}, service.tend)
        finally:
            service.stop()
            sockets.close()

    with hosts_history(folder) as history, sole_use(folder, "service"), listening():
        asyncio.run(run(history))


class _Service(HostBus):
    def __init__(
        self,
        folder: Path,
        history: History,
        charter: Charter,
        sockets: Sockets,
        options: Options,
        log: Troubles,
    ) -> None:
        super().__init__(sockets, options.key or folder / SECRET, lambda event: None)
        self._folder, self._history, self._charter, self._log = folder, history, charter, log
        self._clock = Clock()
        self._billing: Job | None = None
        self._office = Office(folder, history, charter, sockets.identity, self._clock, log)
        self._markets = Markets(folder, history, charter, self, options, log)
        self.site = HostSite(folder, self._clock, self._office, self._markets, log)
        faults = map(parse_fault, options.faults)
        self._loss = max(
            (one.rate for one in faults if isinstance(one, Chance) and one.kind == "loss"), default=0
        )
        self._chance = random.Random(options.seed)
        self._looked_at = self._chores_at = -float("inf")
        self._admitted: Any = None
        self._seen: Any = None
        self._billed: Any = None
        self._idle, self._keys = self.switch, dict[str, str]()
        self._pruned_on: date | None = None

    def tend(self) -> bool:
        """While the rounds run it is called for every envelope, so it looks at the clock first."""
        clock, log = self._clock, self._log
        if time.monotonic() >= self._looked_at + min(clock.tick_s, 0.2) / 2:
            self._looked_at = self.site.looked_at = time.monotonic()
            now = clock.now()
            with log.about("market file"):
                self._charter.refresh()
            with log.about("markets"):
                self._markets.tend(now, self._office.present)
            self._admit()
            if not 0 <= now - self._chores_at < _CHORES_S and not self._markets.is_due:
                with log.about("billing"):
                    self._do_chores(now)
            self.site.time = now
            if self.meeting is None:
                self._sockets.report.take_events()
        self.switch = self.meeting.switch if self.meeting else self._idle
        return True

    def stop(self) -> None:
        self._markets.stop()
        self.venue.workshop.close()

    def _look_again_by(self, started: float) -> float:
        return self._sockets.loop.time() + min(self._clock.tick_s, 0.2)

    def _admit(self) -> None:
        """A member that has been removed is refused at once, also in the middle of a market."""
        if (state := (self._history.serial, self.meeting)) != self._admitted:
            self._admitted, self._keys = state, self._office.keys()
            self.admit((self.meeting.own_keys if self.meeting else {}) | self._keys)

    def _take(self, sender: str, route: bytes, message: bytes) -> None:
        if message.startswith(MARK) and sender in self._keys:
            if self._chance.random() < self._loss:
                return
            answer = None
            with self._log.about("office"):
                answer = self._answer(sender, unpacked(message))
            if answer is not None:
                self._send(route, packed(answer))
                return
        if self.meeting and sender in self.meeting.keys:
            self.meeting.take(sender, route, message)

    def _answer(self, sender: str, question: Message) -> Message | None:
        """None leaves it to the meeting, or unanswered until there is one."""
        ask = question.get("ask")
        if sender.startswith(INVITED):
            return self._office.redeem(sender.removeprefix(INVITED), question)
        if ask == "report" and sender in self._charter.keys:
            return self._office.hear(sender, question) | {"soon": self._markets.is_due}
        if ask == "receipt" and (
            kept := self._history.get("receipt", str(question.get("run_id")), member=sender)
        ):
            return dict(kept)
        if self._markets.is_due:
            return None
        return {"day": None, "run_id": None} if ask == "hello" else {"refused": "no market is open"}

    def _do_chores(self, now: float) -> None:
        history, calendar = self._history, self._charter.rules.calendar
        self._chores_at, today = now, calendar.day_of(now)
        midnight = int(calendar.intervals(today)[0])
        if today != self._pruned_on:
            history.prune(now - RECENT_DAYS * DAY, _SHORT_LIVED)
            self._pruned_on = today
        entered = history.keys("day"), history.latest("record", 1, midnight), [*self._charter.members]
        state = today, stamps(self._folder), history.last_change(0, midnight), entered
        running, failed = (self._billing.running, self._billing.failed) if self._billing else (False, False)
        if state == self._seen and (state != self._billed or failed) and not running:
            self._billed = state
            self._billing = self.venue.workshop.start(
                "peerwatt.community._service.host.billing", self._folder
            )
            self._log.note("settling", "the last settling ended on an error: see the log" * failed)
        self._seen = state
        self._fix_past_days(today)

    def _fix_past_days(self, today: date) -> None:
        """A day whose prices could not be read at the time is billed once they can."""
        history, fixed = self._history, set(self._history.keys("day"))
        for day in (today - timedelta(back) for back in range(CAUGHT_UP_DAYS)):
            if day.isoformat() not in fixed and self._charter.members:
                starts = self._charter.rules.calendar.intervals(day)
                if any(one.body["members"] for one in history.between("record", starts[0], starts[-1] + 1)):
                    self._charter.fix(day)
