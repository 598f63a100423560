"""Leads a rehearsal through its days.

Time passes as it really does while any party is at work, so a market's deadline is a true one. Whenever all
have caught up, the conductor skips to the next interval or the next market.
"""

import http.client
import json
import os
import random
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from peerwatt.community._files.market import MARKET_FILE
from peerwatt.community._meeting.premises import Options
from peerwatt.community._rehearsal import parties
from peerwatt.community._rehearsal.homes import SimulatedHome
from peerwatt.community._rehearsal.parties import Blow, Party
from peerwatt.community._rehearsal.street import Street
from peerwatt.community._service.clock import ERROR, HOUR, SKIPPED, Period
from peerwatt.community._service.history import History
from peerwatt.community._service.host import roster
from peerwatt.community._service.member.post import accept, leave
from peerwatt.community._service.notices import REPORTED, Decision
from peerwatt.community._service.rulebook import Rulebook
from peerwatt.community._service.web import URL
from peerwatt.deploy._files import write_whole
from peerwatt.outcome._text import file_names
from peerwatt.scenario._load import read_toml

HOST, BROKER = "host", "broker"
_PATIENCE_S, _SETTLING_S = 120.0, 600.0
"""Of real time, for a party to start or to answer, and for the last settlement."""
_POLL_S, _RESEND_S = 0.02, 1.0


class Stalled(Exception):
    """The rehearsal cannot go on."""


@dataclass(frozen=True)
class Staging:
    mqtt: str | None = None
    mosquitto: bool = False
    faults: Sequence[str] = ()
    kills: int = 0
    """A day."""
    churn: bool = False
    seed: int = 0


@dataclass
class Member:
    home: SimulatedHome
    folder: Path
    party: Party | None = None
    since: float = float("inf")
    until: float = float("inf")
    """When it joined and left, on the fast clock."""


@dataclass
class Conductor:
    street: Street
    folder: Path
    staging: Staging
    say: Callable[[str], None]
    usage: list[tuple[Any, ...]] = field(default_factory=list)

    def __post_init__(self) -> None:
        names = file_names([agent.id for agent in self.street.first.members])
        self.members = {
            id: Member(SimulatedHome(self.street, id), self.folder / "members" / name)
            for id, name in names.items()
        }
        self.host_folder, self._work = self.folder / HOST, self.folder / "logs"
        self.parties: dict[str, Party] = {}
        self._chance, self._skipped = random.Random(self.staging.seed), 0.0
        self._broker = self.staging.mqtt
        self._joiner: str | None = None
        self._leaver: str | None = None

    def run(self) -> None:
        street = self.street
        with ExitStack() as stack:
            stack.callback(self._stop)
            self._open(stack)
            for number in range(-1, street.count):
                self._live_day(number)
            self._close()

    def now(self) -> float:
        return time.time() + self._skipped

    def _open(self, stack: ExitStack) -> None:
        street, staging = self.street, self.staging
        self._work.mkdir(parents=True)
        street.found(self.host_folder, f"127.0.0.1:{parties.free_port()}")
        self.rules = Rulebook.of(read_toml(self.host_folder / MARKET_FILE))
        calendar = self.rules.calendar
        self._begin = calendar.floor(self.rules.opens(calendar.periods(street.date(0))[0]) - 60)
        self._skipped = self._begin - time.time()
        self._skip_to(self._begin + 1)
        stack.enter_context(_variable(SKIPPED, str((self._work / "skipped").absolute())))
        self._history = stack.enter_context(History(self.host_folder))
        if staging.mosquitto:
            self._broker = f"127.0.0.1:{(port := parties.free_port())}"
            self.parties[BROKER] = parties.mosquitto(self._work, port)
        self.parties[HOST] = self._service(HOST, "host", self.host_folder, 0.0)
        self._wait_for_host()
        ids = list(self.members)
        steered = [id for id in ids if street.agent(id, 0).is_steered] or ids
        if staging.churn and ids[1:]:
            self._joiner, self._leaver = steered[-1], next(id for id in (*steered, *ids) if id != steered[-1])
        for number in sorted(day for day in street.days if day < -1):
            for member in self.members.values():
                for at in range(len(street.starts(number))):
                    member.home.live(number, at)
        for id in ids:
            if id != self._joiner:
                self._join(id)
        self.say(f"The host's pages are at {self._url(self.host_folder)}. Each member's are in its {URL}.")

    def _service(self, name: str, command: str, folder: Path, error_s: float) -> Party:
        faults = [word for fault in self.staging.faults for word in ("--fault", fault)]
        words = command, folder, "--serve", "--pages", "127.0.0.1:0", "--seed", self.staging.seed, *faults
        return parties.service(name, words, self._work, {ERROR: str(error_s)})

    def _join(self, id: str) -> None:
        """As people would. Each member's clock is wrong by up to two hours."""
        member, street = self.members[id], self.street
        settings = [f"{key}={json.dumps(value)}" for key, value in street.entry(id).items()]
        accept(
            member.folder, roster.invite(self.host_folder, id, settings, 24)[0], Options(Path()), _PATIENCE_S
        )
        street.furnish(member.folder, id, self._broker, totals=list(self.members).index(id) % 2 == 1)
        member.home.connect(member.folder, self._broker, self.now)
        name, error_s = f"member-{member.folder.name}", self._chance.uniform(-2 * HOUR, 2 * HOUR)
        member.party = self.parties[name] = self._service(name, "join", member.folder, error_s)
        member.since = self.now()

    def _leave(self, id: str) -> None:
        member = self.members[id]
        assert member.party
        if trouble := leave(member.folder, Options(Path())):
            raise Stalled(f"{id} could not leave: {trouble}")
        member.party.stop()
        member.home.close()
        member.party, member.until = None, self.now()

    def _live_day(self, number: int) -> None:
        street, staging, calendar = self.street, self.staging, self.rules.calendar
        starts = street.starts(number)
        members = [one.party.name for one in self.members.values() if one.party]
        victims = [HOST, HOST, *[BROKER] * staging.mosquitto, *self._chance.choices(members, k=3)]
        blows = parties.blows(
            self._chance, staging.kills * (number >= 0), victims, len(starts), calendar.length
        )
        periods = [
            one
            for day in (number, number + 1)
            if 0 <= day < street.count
            for one in calendar.periods(street.date(day))
        ]
        for at, start in enumerate(starts):
            if start >= self._begin:
                self._skip_to(start)
                for blow in (one for one in blows if one.interval == at):
                    self.parties[blow.victim].kill(blow.writes, blow.outage_s)
                self._wait_for_set_points(start)
            for member in self.members.values():
                member.home.live(number, at)
            if start < self._begin:
                continue
            self._wait_for_readings()
            if at == len(starts) // 2:
                self._at_noon(number)
            due = [one for one in periods if start <= self.rules.opens(one) < start + calendar.length]
            for period in due:
                is_last = period.day > street.date(number)
                self._hold(period, [one for one in blows if one.interval is None and is_last])

    def _at_noon(self, number: int) -> None:
        count = self.street.count
        for name, party in self.parties.items():
            if usage := party.usage():
                self.usage.append((number, name, *usage))
        for act, id, day in (
            (self._join, self._joiner, count // 3),
            (self._leave, self._leaver, 2 * count // 3),
        ):
            if id and number == day:
                self._mend()
                act(id)
        if number == count - 1:
            self._keep_pages()

    def _hold(self, period: Period, blows: list[Blow]) -> None:
        """Until all who are up know how the market ended, or the host is down for too long to tell them."""
        self._skip_to(opened := self.rules.opens(period))
        began, host = time.monotonic(), self.parties[HOST]

        def is_over() -> bool:
            for blow in [one for one in blows if one.writes or time.monotonic() > began + one.delay_s]:
                blows.remove(blow)
                self.parties[blow.victim].kill(blow.writes, blow.outage_s)
            outcome = self._history.get("outcome", period.key)
            if outcome is None:
                return not host.is_up and host.back_at > period.start
            if not host.is_up and host.back_at > self.now() + _PATIENCE_S:
                return True  # The rest hear of it when the host is back.
            return all(self._knows(member, period, outcome) for member in self._present())

        self._wait(
            is_over, max(period.start - opened, 0) + _PATIENCE_S, f"the market of {period.key} to end", 0.2
        )
        outcome = self._history.get("outcome", period.key)
        how = Decision.model_validate(outcome).in_words if outcome else "missed: the host is down"
        self.say(f"The market from {self.rules.calendar.spelt(period.start)} is {how}")

    def _knows(self, member: Member, period: Period, outcome: dict[str, Any]) -> bool:
        entered = (self._history.get("call", period.key) or {}).get("entered", ())
        with History(member.folder) as own:
            needs_plan = outcome["status"] == "cleared" and member.home.id in entered
            return bool(own.get("outcome", period.key)) and (
                not needs_plan or bool(own.get("plan", period.key))
            )

    def _close(self) -> None:
        """The last readings come in, and the host settles them."""
        street, history = self.street, self._history
        self._mend()
        self._skip_to(end := street.starts(street.count)[0])
        for member in self.members.values():
            member.home.end(end)
        self._wait_for_readings()
        pause_until, last = 0.0, street.date(street.count - 1)

        def is_settled() -> bool:
            nonlocal pause_until
            if time.monotonic() > pause_until:  # The services do their chores once a minute.
                self._skip_to(min(self.now() + 61, end + HOUR * 12))
                pause_until = time.monotonic() + 1.0
            month = next(iter(history.latest("month")), None)
            if month is None or month.key != f"{last:%Y-%m}":
                return False
            if month.body["days"][-1] != last.isoformat() or month.serial < history.last_change(0, end):
                return False
            return all(self._is_level(member, month.key, end) for member in self._present())

        self._wait(is_settled, _SETTLING_S, "the last settlement", 0.2)

    def _is_level(self, member: Member, month: str, end: int) -> bool:
        """Whether it has reported all that it has, and holds its statement."""
        with History(member.folder) as own:
            statement = self._history.get("statement", month, member=member.home.id)
            unsent = own.readings_after((own.get("cursors") or {}).get("since", 0), REPORTED, 1)
            is_accounted = (own.get("accounted") or 0) >= end
            return not unsent and is_accounted and own.get("statement", month) == statement

    def _mend(self) -> None:
        for party in self.parties.values():
            if party.back_at < float("inf"):
                party.spare()
        self._wait_for_host()
        self._wait_for_readings()

    def _present(self) -> list[Member]:
        return [one for one in self.members.values() if one.party and one.party.is_up]

    def _linked(self) -> list[Member]:
        return self._present() if BROKER not in self.parties or self.parties[BROKER].is_up else []

    def _wait_for_set_points(self, start: int) -> None:
        self._wait_for_host()
        self._wait_for_homes(lambda home: home.status_time >= start, "a set-point or status from")

    def _wait_for_readings(self) -> None:
        resend_at, sent = 0.0, dict[str, float]()

        def is_read(home: SimulatedHome) -> bool:
            nonlocal resend_at
            if time.monotonic() > resend_at:
                resend_at = time.monotonic() + _RESEND_S
                sent.clear()
            if sent.get(home.id) != home.read_until:
                sent[home.id] = home.read_until
                home.send()
            return home.is_read

        self._wait_for_homes(is_read, "its readings to be taken by")

    def _wait_for_homes(self, is_done: Callable[[SimulatedHome], bool], what: str) -> None:
        late = list[str]()

        def all_are() -> bool:
            late[:] = [one.home.id for one in self._linked() if not is_done(one.home)]
            return not late

        try:
            self._wait(all_are, _PATIENCE_S, what)
        except Stalled as error:
            raise Stalled(f"{error} {', '.join(late)}".strip()) from None

    def _wait_for_host(self) -> None:
        due, host = self.now(), self.parties[HOST]
        self._wait(
            lambda: not host.is_up or self._health(self.host_folder).get("time", 0) >= due,
            _PATIENCE_S,
            "the host",
        )

    def _wait(
        self, is_done: Callable[[], bool], patience_s: float, what: str, poll_s: float = _POLL_S
    ) -> None:
        until = time.monotonic() + patience_s
        while True:
            for party in self.parties.values():
                party.tend(self.now())
                if len(party.crashes) > 2:
                    raise Stalled(party.crashes[-1])
            for member in self.members.values():
                member.home.listen()
            if is_done():
                return
            if time.monotonic() > until:
                raise Stalled(f"it waited {patience_s:g} s for {what}")
            time.sleep(poll_s)

    def _skip_to(self, instant: float) -> None:
        self._skipped += max(instant - self.now(), 0.0)
        write_whole(self._work / "skipped", repr(self._skipped))

    def _url(self, folder: Path) -> str:
        return (folder / URL).read_text().strip()

    def _fetch(self, folder: Path, path: str) -> bytes:
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                self._url(folder) + path, timeout=30
            ) as reply:
                return bytes(reply.read())
        except urllib.error.HTTPError as error:
            with error:
                return error.read()

    def _health(self, folder: Path) -> dict[str, Any]:
        with suppress(OSError, ValueError, http.client.HTTPException):
            return dict(json.loads(self._fetch(folder, "health")))
        return {}

    def _keep_pages(self) -> None:
        """As they stand at noon on the last day."""
        steered = [one for one in self._present() if self.street.agent(one.home.id, 0).is_steered]
        for folder in (self.host_folder, *(one.folder for one in (steered or self._present())[:1])):
            with suppress(OSError, http.client.HTTPException):
                (folder / "page.html").write_bytes(
                    self._fetch(folder, "").replace(b"<body data-live>", b"<body>")
                )

    def _stop(self) -> None:
        for member in self.members.values():
            member.home.close()
        for party in self.parties.values():
            party.ask_to_stop()
        for party in self.parties.values():
            party.stop()


@contextmanager
def _variable(name: str, value: str) -> Iterator[None]:
    """For this process too, whose invitations expire by the fast clock."""
    os.environ[name] = value
    try:
        yield
    finally:
        del os.environ[name]
