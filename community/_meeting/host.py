"""The host of one market: the bus with its desk, and the network manager and supervisor as its children."""

import asyncio
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from datetime import datetime, timedelta
from datetime import time as clock
from pathlib import Path
from typing import Any

import zmq

from peerwatt.community._files.market import PublicMarket
from peerwatt.community._meeting.desk import Desk, Stragglers
from peerwatt.community._meeting.premises import Options, own_identity, patience, premises, provide
from peerwatt.community._results.host import HostResult, host_result
from peerwatt.community._results.papers import PAPERS, HostPapers, Minutes
from peerwatt.deploy._capacity import claim_files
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
from peerwatt.deploy._hosts import address_from_within
from peerwatt.outcome._events import EVENTS
from peerwatt.outcome._folder import SUMMARY
from peerwatt.outcome._stored import HOST, StoredResult, open_result
from peerwatt.outcome._write import write_result
from peerwatt.protocol._bus.desk import MARK, packed, unpacked
from peerwatt.protocol._bus.server import BusServer
from peerwatt.protocol._bus.switch import Switch
from peerwatt.protocol._keys import Identity
from peerwatt.protocol._program import Part, Violation
from peerwatt.protocol._record import BUS, Event, Reporter
from peerwatt.protocol._sockets import ListenError, Sockets
from peerwatt.readers._series import parse_zone
from peerwatt.scenario._market.billing import STAND_IN
from peerwatt.scenario._market.schema import MANAGER_ID, SUPERVISOR_ID
from peerwatt.scenario._market.size import refuse_oversized
from peerwatt.schema._errors import InputError, Problem

_TICK_S = 0.2
_LAST_WORD_S = 0.5
"""For the last receipt to leave."""
_ROUND_LOG_S = 5.0


def seconds_to_close(market: PublicMarket, now: datetime) -> float:
    """To the next time that the clock shows `closes_at`."""
    community, zone = market.community, market.horizon.timezone
    if community.closes_at is None:
        return community.closes_after_s
    now = now.astimezone(parse_zone(zone) if zone else None)
    at = community.closes_at if community.closes_at[2] == ":" else f"0{community.closes_at}"
    close = datetime.combine(now.date(), clock.fromisoformat(at), now.tzinfo)
    return (close if close > now else close + timedelta(days=1)).timestamp() - now.timestamp()


def host(
    folder: Path,
    market: PublicMarket,
    day: int | None,
    options: Options,
    wait_s: float | None,
    on_event: Callable[[Event], None],
) -> StoredResult:
    identity = own_identity(folder, options.key, market.community.host_key, "the host")
    listen, home = options.listening_address(market), participant_folder(options.out, HOST)
    options.parsed_faults(market)
    refuse_oversized(market)
    claim_files(Part(BUS, BUS, "", tuple(market.keys), {}), listen)
    wait_s = seconds_to_close(market, datetime.now()) if wait_s is None else wait_s

    async def serve() -> dict[str, Any]:
        sockets = Sockets(identity, Reporter(HOST), 1)
        with ExitStack() as stack:
            stack.callback(sockets.close)
            return await _Host(sockets, market, day, options, stack, on_event).serve(folder, listen, wait_s)

    with premises(options, market, HOST, home):
        try:
            return StoredResult(options.out, asyncio.run(serve()))
        except ListenError as error:
            remedy = "Stop what listens there, or give another address with --listen"
            raise InputError(Problem("", "community.address", str(error), remedy)) from None


class _Host(BusServer):
    """It waits for the members, relays the rounds, writes the result, and then hands out the receipts."""

    def __init__(
        self,
        sockets: Sockets,
        market: PublicMarket,
        day: int | None,
        options: Options,
        stack: ExitStack,
        on_event: Callable[[Event], None],
    ) -> None:
        super().__init__(sockets, {}, patience(market))
        self._market, self._options, self._stack, self._on_event = market, options, stack, on_event
        self._home, self._log = participant_folder(options.out, HOST), sockets.report.log
        self._desk = Desk(market, day, sockets.identity, self._home, self._log)
        self._staff = {id: self._staff_key(id) for id in self._staff_ids()}
        self._children: dict[str, subprocess.Popen[bytes]] = {}
        self._summary: dict[str, Any] | None = None
        self._opened_at: float | None = None
        self._heard_at = self._logged_at = sockets.loop.time()

    async def serve(self, folder: Path, listen: str, wait_s: float) -> dict[str, Any]:
        self._closes_at = self._sockets.loop.time() + wait_s
        closes = (datetime.now() + timedelta(seconds=wait_s)).isoformat(" ", "seconds")
        self._log("listening", address=listen, members=len(self._market.agent), closes=closes)
        self._folder, self._lacks_stand_in = folder, self._market.stands_in(self._market.agent[-1])
        if (self._options.out / SUMMARY).exists():
            stored = open_result(self._options.out)
            self._summary = dict(stored.summary)
            self._owe_receipts(HostPapers.model_validate(stored.document(PAPERS)))
        await self.run(listen, self._market.keys | self._staff, self._goes_on)
        assert self._summary
        return self._summary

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

    def _look_again_by(self, started: float) -> float:
        return self._sockets.loop.time() + _TICK_S

    def _take(self, sender: str, route: bytes, message: bytes) -> None:
        now = self._sockets.loop.time()
        if message.startswith(MARK) and sender not in self._staff:
            owed = len(self._desk.owed)
            self._send(route, packed(self._desk.answer(sender, unpacked(message), now)))
            self._heard_at = now if len(self._desk.owed) < owed else self._heard_at
        elif self._opened_at is None or sender not in self._desk.parts:
            raise Violation("not_a_peer", "it has not joined this market")
        else:
            super()._take(sender, route, message)

    def _goes_on(self) -> bool:
        now, desk = self._sockets.loop.time(), self._desk
        if self._lacks_stand_in:
            self._start_stand_in()
        if self._opened_at is None:
            if not desk.opening and (
                now >= self._closes_at or len(desk.present(now)) == len(self._market.agent)
            ):
                desk.open(now, self._staff)
            if desk.opening and self._summary is None:
                self._start(now)
        elif self._summary is None and self._is_over(self._opened_at, now):
            self._conclude(now - self._opened_at)
        elif self._summary is None and now > self._logged_at + _ROUND_LOG_S and self.switch.round > 0:
            self._logged_at = now
            self._log("relaying", round=self.switch.round)
        self._tell()
        quiet_s = self._market.runtime.patience_s if desk.owed else _LAST_WORD_S
        return self._summary is None or self._sockets.loop.time() < self._heard_at + quiet_s

    def _tell(self) -> None:
        if events := self._sockets.report.take_events():
            append(self._home / EVENTS, to_lines(events, time.time()))
            for event in events:
                self._on_event(event)

    def _start(self, now: float) -> None:
        desk, market = self._desk, self._market
        assert desk.opening
        self._opened_at, self._stragglers = now, Stragglers(patience(market), now)
        self.switch = Switch(
            {id: part.peers for id, part in desk.parts.items()}, patience(market), self._send
        )
        for id in filter(desk.parts.__contains__, self._staff):
            home = participant_folder(self._options.out, id)
            if not (home / NODE).exists():
                provide(home, desk.parts[id], desk.opening, market, self._options, self._own_address)
            self._children[id] = self._spawn("peerwatt", "node", home, "--quiet")

    @property
    def _own_address(self) -> str:
        return address_from_within(self._router.getsockopt_string(zmq.LAST_ENDPOINT))

    def _start_stand_in(self) -> None:
        options, self._lacks_stand_in = self._options, False
        if not ((out := participant_folder(options.out, STAND_IN)) / SUMMARY).exists():
            key = options.key or self._folder / SECRET
            self._spawn("peerwatt.community._meeting.stand_in", self._folder, out, key, self._own_address)

    def _spawn(self, module: str, *words: object) -> subprocess.Popen[bytes]:
        child = self._stack.enter_context(subprocess.Popen([sys.executable, "-m", module, *map(str, words)]))
        self._stack.callback(child.kill)
        return child

    def _is_over(self, opened_at: float, now: float) -> bool:
        desk = self._desk
        assert desk.opening
        done = (participant_folder(self._options.out, id) / RECORD for id in self._children)
        share = len(desk.statements) / len(desk.opening.nonces) if desk.opening.nonces else 1.0
        if share == 1 and all(map(Path.exists, done)):
            return True
        return self._stragglers.are_late(now, quiet=now >= self.switch.ends_at(opened_at), finished=share)

    def _conclude(self, wall_s: float) -> None:
        desk, identity, options = self._desk, self._sockets.identity, self._options
        assert desk.opening
        run_id = desk.opening.run_id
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
            minutes=minutes.signed(run_id, identity),
        )
        result = self._owe_receipts(papers)
        self._tell()
        conditions = options.conditions(HOST)
        self._summary = write_result(
            options.out, self._market, result.record, conditions, wall_s, result.outcome
        )
        self._heard_at = self._sockets.loop.time()

    def _owe_receipts(self, papers: HostPapers) -> HostResult:
        desk, result, opening = self._desk, host_result(self._market, papers), papers.opening
        desk.receipts = {
            id: result.receipt(id).signed(opening.run_id, self._sockets.identity) for id in opening.nonces
        }
        desk.owed, self._heard_at = set(papers.statements), self._sockets.loop.time()
        return result
