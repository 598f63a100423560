"""The host's side of one market: its desk, its switch, and its own participants as child processes.

It waits for the members, relays the rounds, writes the result, and then hands out the receipts. It has no
socket of its own, so `peerwatt host` runs one meeting on its bus and the service runs one after another.
"""

import time
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from peerwatt.community._files.market import PublicMarket
from peerwatt.community._meeting.desk import Briefing, Desk, Stragglers
from peerwatt.community._meeting.premises import Options, patience, provide
from peerwatt.community._results.host import HostResult, host_result
from peerwatt.community._results.papers import PAPERS, HostPapers, Minutes
from peerwatt.deploy._events import append, participant_folder, to_lines
from peerwatt.deploy._files import (
    NODE,
    RECORD,
    SECRET,
    RecordFile,
    read_identity,
    read_stored,
    write_identity,
)
from peerwatt.deploy._market.cast import briefed
from peerwatt.deploy._workshop import Job, Workshop
from peerwatt.outcome._events import EVENTS
from peerwatt.outcome._folder import SCENARIO, SUMMARY
from peerwatt.outcome._stored import HOST, open_result
from peerwatt.outcome._write import write_result
from peerwatt.protocol._bus.desk import MARK, packed, unpacked
from peerwatt.protocol._bus.switch import Switch
from peerwatt.protocol._keys import Identity
from peerwatt.protocol._program import Violation
from peerwatt.protocol._record import Event
from peerwatt.protocol._schemes import program_path
from peerwatt.protocol._sockets import Sockets
from peerwatt.scenario._market.billing import STAND_IN
from peerwatt.scenario._market.schema import MANAGER_ID, SUPERVISOR_ID
from peerwatt.schema._wording import listing

_LAST_WORD_S = 0.5
"""For the last receipt to leave."""
_ROUND_LOG_S = 5.0
_PROGRAMS = [program_path(f"p2p/{role}")[0] for role in ("agent", "manager", "supervisor")]
_STAND_IN = "peerwatt.community._meeting.stand_in"


@dataclass(frozen=True)
class Venue:
    """What a meeting needs of the bus that it is held on."""

    sockets: Sockets
    send: Callable[[bytes, bytes], bool]
    address: Callable[[], str]
    """Where this machine's processes reach the bus, once it listens."""
    key: Path
    """The host's secret, with which the stand-in signs."""
    on_event: Callable[[Event], None]
    workshop: Workshop = field(default_factory=lambda: Workshop(*_PROGRAMS, _STAND_IN))
    """For the host's own participants."""


class Meeting:
    def __init__(
        self,
        venue: Venue,
        market: PublicMarket,
        day: int | None,
        options: Options,
        stack: ExitStack,
        wait_s: float,
        briefing: Briefing = briefed,
    ) -> None:
        """The result folder must be held already. Closing the `stack` ends the children."""
        self._venue, self._market, self._options, self._stack = venue, market, options, stack
        self._home, self._log = participant_folder(options.out, HOST), venue.sockets.report.log
        self._now = venue.sockets.loop.time
        self._desk = Desk(market, day, venue.sockets.identity, self._home, self._log, briefing)
        self._staff = {id: self._staff_key(id) for id in self._staff_ids()}
        self._children: dict[str, Job] = {}
        self._opened_at: float | None = None
        self._heard_at = self._logged_at = self._now()
        self._closes_at, self._lacks_stand_in = self._now() + wait_s, market.stands_in(market.agent[-1])
        self.switch = Switch({}, patience(market), venue.send)
        self.excused: Collection[str] = ()
        """The members that have said that they will not come."""
        self.summary: dict[str, Any] | None = None
        self.result: HostResult | None = None
        if self._staff:
            venue.workshop.open()  # It loads while the members join.
        if (options.out / SUMMARY).exists():
            stored = open_result(options.out)
            self.summary, self._lacks_stand_in = dict(stored.summary), False
            self._owe_receipts(HostPapers.model_validate(stored.document(PAPERS)))

    @property
    def keys(self) -> dict[str, str]:
        return self._market.keys | self._staff

    @property
    def own_keys(self) -> dict[str, str]:
        """Of the host's own participants."""
        return {id: key for id, key in self.keys.items() if id in self._staff or id == STAND_IN}

    @property
    def receipts(self) -> dict[str, dict[str, Any]]:
        return {id: receipt.plain() for id, receipt in self._desk.receipts.items()}

    @property
    def is_needed(self) -> bool:
        """Until it has ended, and the members have their receipts or have stopped asking."""
        quiet_s = self._market.runtime.patience_s if self._desk.owed else _LAST_WORD_S
        return self.summary is None or self._now() < self._heard_at + quiet_s

    def take(self, sender: str, route: bytes, message: bytes) -> None:
        now = self._now()
        if message.startswith(MARK) and sender not in self._staff:
            owed = len(self._desk.owed)
            self._venue.send(route, packed(self._desk.answer(sender, unpacked(message), now)))
            self._heard_at = now if len(self._desk.owed) < owed else self._heard_at
        elif self._opened_at is None or sender not in self._desk.parts:
            raise Violation("not_a_peer", "it has not joined this market")
        else:
            self.switch.take(sender, route, message, now)

    def tend(self) -> None:
        now, desk = self._now(), self._desk
        if self._lacks_stand_in:
            self._start_stand_in()
        if self._opened_at is None:
            awaited = self._market.keys.keys() - {*desk.present(now), *self.excused}
            if not desk.opening and (now >= self._closes_at or not awaited):
                desk.open(now, self._staff)
            if desk.opening and self.summary is None:
                self._start(now)
        elif self.summary is None and self._is_over(self._opened_at, now):
            self._conclude()
        elif self.summary is None and now > self._logged_at + _ROUND_LOG_S and self.switch.round > 0:
            self._logged_at = now
            self._log("relaying", round=self.switch.round)
        self._tell()

    def end_now(self) -> None:
        """At a deadline. A market that has closed by then stands, whoever has yet to say so."""
        if self.summary is not None:
            return
        if not self._desk.opening:
            self._desk.open(self._now(), self._staff)
        slowest = [id for id in self.switch.slowest() if id not in self._desk.statements]
        waiting = f", while it waited for {listing(slowest, 4)}" * bool(slowest)
        self._conclude(f"its deadline came in round {max(self.switch.round, 0)}{waiting}")

    def _staff_ids(self) -> list[str]:
        detection = self._market.detection
        watched = detection.mode != "off" and detection.supervisor
        return [MANAGER_ID] * bool(self._market.managed_feeder) + [SUPERVISOR_ID] * watched

    def _staff_key(self, id: str) -> str:
        path = participant_folder(self._options.out, id) / SECRET
        if not path.exists():
            path.parent.mkdir(mode=0o700, exist_ok=True)
            write_identity(path, Identity.generate())
        return read_identity(path).public

    def _tell(self) -> None:
        if events := self._venue.sockets.report.take_events():
            append(self._home / EVENTS, to_lines(events, time.time()))
            for event in events:
                self._venue.on_event(event)

    def _start(self, now: float) -> None:
        desk, market, venue = self._desk, self._market, self._venue
        assert desk.opening
        self._opened_at, self._stragglers = now, Stragglers(patience(market), now)
        self.switch = Switch(
            {id: part.peers for id, part in desk.parts.items()}, patience(market), venue.send
        )
        for id in filter(desk.parts.__contains__, self._staff):
            home = participant_folder(self._options.out, id)
            if not (home / NODE).exists():
                provide(home, desk.parts[id], desk.opening, market, self._options, venue.address())
            self._children[id] = self._spawn("peerwatt._cli", "node", home, "--quiet")

    def _start_stand_in(self) -> None:
        options, venue, self._lacks_stand_in = self._options, self._venue, False
        if not ((out := participant_folder(options.out, STAND_IN)) / SUMMARY).exists():
            words = options.out / SCENARIO, out, venue.key, venue.address(), options.seed, *options.faults
            self._spawn(_STAND_IN, *words)

    def _spawn(self, module: str, *words: object) -> Job:
        job = self._venue.workshop.start(module, *words)
        self._stack.callback(job.stop)
        return job

    def _is_over(self, opened_at: float, now: float) -> bool:
        desk = self._desk
        assert desk.opening
        done = (participant_folder(self._options.out, id) / RECORD for id in self._children)
        share = len(desk.statements) / len(desk.opening.nonces) if desk.opening.nonces else 1.0
        if share == 1 and all(map(Path.exists, done)):
            return True
        return self._stragglers.are_late(now, quiet=now >= self.switch.ends_at(opened_at), finished=share)

    def _conclude(self, cut_short: str = "") -> None:
        desk, identity, options = self._desk, self._venue.sockets.identity, self._options
        assert desk.opening
        run_id, wall_s = desk.opening.run_id, self._now() - (self._opened_at or self._now())
        files = {id: participant_folder(options.out, id) / RECORD for id in self._staff}
        records = {id: read_stored(RecordFile, file) for id, file in files.items() if file.exists()}
        minutes = Minutes(
            outputs={id: records[id].output if id in records else None for id in files},
            errors={id: records[id].error if id in records else "its process did not finish" for id in files},
            counters={id: records[id].counters if id in records else {} for id in files},
        )
        papers = HostPapers(
            format_version=1,
            opening=desk.opening,
            statements=desk.statements,
            minutes=(minutes.changed(cut_short=cut_short) if cut_short else minutes).signed(run_id, identity),
        )
        result = self._owe_receipts(papers)
        self._tell()
        self.summary = write_result(
            options.out, self._market, result.record, options.conditions(HOST), wall_s, result.outcome
        )
        self._heard_at = self._now()

    def _owe_receipts(self, papers: HostPapers) -> HostResult:
        desk, opening, identity = self._desk, papers.opening, self._venue.sockets.identity
        self.result = result = host_result(self._market, papers)
        desk.receipts = {id: result.receipt(id).signed(opening.run_id, identity) for id in opening.nonces}
        desk.owed, self._heard_at = set(papers.statements), self._now()
        return result
