"""One participant, or the bus, as an OS process: its files, its journal, its sockets and its record."""

import asyncio
import fcntl
import os
import signal
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, NoReturn

from peerwatt.deploy._capacity import claim_files
from peerwatt.deploy._events import append, mark_live, to_lines
from peerwatt.deploy._files import NODE, RECORD, Participant, write_record, write_whole
from peerwatt.outcome._events import EVENTS
from peerwatt.protocol._bus.client import BusClient
from peerwatt.protocol._bus.seals import Seals
from peerwatt.protocol._bus.server import BusServer
from peerwatt.protocol._driver import Driver
from peerwatt.protocol._faults import Crash
from peerwatt.protocol._journal import Entry, read_entries
from peerwatt.protocol._keys import RunNotary
from peerwatt.protocol._node import Effects, Node
from peerwatt.protocol._record import BUS, Event, NodeRecord, Reporter
from peerwatt.protocol._setup import Setup
from peerwatt.protocol._sockets import Contact, ListenError, Sockets
from peerwatt.protocol._transport import Mesh, Transport
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._writing import naming

RESTART = "restart-after"
"""Left by a crash fault for the parent process. It holds the seconds until the restart."""

_FLUSH_S = 0.1  # Longer makes surer that frames have left before a crash fault, and delays it.
_LIFE_BYTES = 8


def journal_path(state: Path, run_id: str) -> Path:
    """`state` is the folder in which a participant writes."""
    return state / f"journal-{run_id}"


def serve(
    participant: Participant, state: Path, on_event: Callable[[Event], None] | None = None
) -> NodeRecord:
    """Runs a participant to its end, picking up from its journal if it has one."""
    return asyncio.run(serve_async(participant, state, on_event))


async def serve_async(
    participant: Participant, state: Path, on_event: Callable[[Event], None] | None = None
) -> NodeRecord:
    node = participant.node
    claim_files(participant.setup.part, node.listen)
    path = journal_path(state, participant.setup.run_id)
    with _locked(path) as journal, (state / EVENTS).open("ab", buffering=0) as events:
        mark_live(events)
        _end_torn_line(state / EVENTS, events)
        process = _BusProcess if node.role == BUS else _NodeProcess
        try:
            record = await process(participant, state, journal, events, on_event).run()
        except ListenError as error:
            remedy = "Stop what listens there, or give another address with --listen"
            raise InputError(Problem(str(participant.folder / NODE), "listen", str(error), remedy)) from None
        path.unlink()
    return record


def hold_back(setup: Setup, state: Path) -> float | None:
    """Applies a crash fault at round 0. Returns the seconds until the start, or None for never."""
    crash = setup.late_start
    if crash is None or journal_path(state, setup.run_id).exists():
        return 0.0
    append(state / EVENTS, to_lines([setup.crash_event(crash)], time.time()))
    if crash.restart_s is None:
        write_record(state, setup.run_id, setup.never_started())
    return crash.restart_s


@dataclass
class _Process(ABC):
    participant: Participant
    state: Path
    journal: BinaryIO
    events: BinaryIO
    on_event: Callable[[Event], None] | None

    def __post_init__(self) -> None:
        self._events_path = self.state / EVENTS

    @abstractmethod
    async def run(self) -> NodeRecord: ...

    @abstractmethod
    def _record(self) -> NodeRecord: ...

    def _announce(self, report: Reporter, *, restarted: bool) -> None:
        (self.state / RECORD).unlink(missing_ok=True)
        where = {"pid": os.getpid(), "restarted": restarted, "folder": str(self.participant.folder)}
        report.log("started", role=self.participant.node.role, **where)
        self._write_events(report.take_events())

    def _append(self, entry: Entry) -> None:
        self.journal.write(entry.encode())
        self.journal.flush()

    def _write_events(self, events: list[Event]) -> None:
        with naming(self._events_path):
            self.events.write(to_lines(events, time.time()))
        if self.on_event:
            for event in events:
                self.on_event(event)

    def _write_record(self) -> NodeRecord:
        record = self._record()
        write_record(self.state, self.participant.setup.run_id, record)
        return record

    async def _die(self, crash: Crash) -> NoReturn:
        # What was sent in earlier rounds leaves first, so that the round decides what peers have seen.
        await asyncio.sleep(_FLUSH_S)
        if crash.restart_s is None:
            self._write_record()
        else:
            write_whole(self.state / RESTART, repr(crash.restart_s))
        os.kill(os.getpid(), signal.SIGKILL)
        raise RuntimeError("the first process of a container cannot kill itself")


class _NodeProcess(_Process):
    async def run(self) -> NodeRecord:
        participant, setup = self.participant, self.participant.setup
        notary = RunNotary(setup.run_id, participant.identity, participant.public_key)
        self._node = node = Node(setup, notary, read_entries(self.journal), os.urandom(_LIFE_BYTES))
        self._transport, self._recorded = self._connect(), False
        self._announce(node.report, restarted=node.restarted)
        try:
            await Driver(node, self._transport, self._store).run()
            if node.crash:
                await self._die(node.crash)
            return self._write_record()
        finally:
            self._transport.close(finished=node.closed)

    def _connect(self) -> Transport:
        participant, own = self.participant, self.participant.node
        sockets = Sockets(participant.identity, self._node.report, len(own.peers))
        if bus := own.bus:
            seals = Seals(own.run_id, own.id, participant.identity, own.peer_keys)
            contact = Contact(bus.address, bus.public_key)
            return BusClient(sockets, bus.id, contact, own.patience_s, seals, self._node)
        contacts = {id: Contact(str(peer.address), peer.public_key) for id, peer in own.peers.items()}
        return Mesh(sockets, str(own.listen), contacts, own.patience_s, participant.owner_of)

    def _store(self, effects: Effects) -> None:
        if effects.journal:
            self._append(effects.journal)
        if effects.events:
            self._write_events(effects.events)
        if self._node.finished and not self._recorded:
            self._recorded = True
            self._write_record()

    def _record(self) -> NodeRecord:
        record, troubles = self._node.record(os.getpid()), self._transport.troubles(self._node.never_met)
        return replace(record, error="; ".join(filter(None, (record.error, *troubles))))


class _BusProcess(_Process):
    """Its journal holds only its counters, so that a crash fault strikes once."""

    async def run(self) -> NodeRecord:
        own, setup, earlier = self.participant.node, self.participant.setup, list(read_entries(self.journal))
        self._report = report = Reporter(own.id)
        report.counters.update(
            earlier[-1].counters if earlier else {"injected.crash": bool(setup.late_start)}
        )
        self._append(Entry({}, {}, report.counters))
        crashes = sorted(setup.crashes, key=lambda crash: crash.round)[report.counters["injected.crash"] :]
        sockets = Sockets(self.participant.identity, report, 1)
        server = BusServer(sockets, setup.part.data["links"], setup.patience)

        def goes_on() -> bool:
            if report.events:
                self._write_events(report.take_events())
            return not crashes or server.switch.round < crashes[0].round

        self._announce(report, restarted=bool(earlier))
        try:
            await server.run(str(own.listen), own.peer_keys, goes_on)
            if not goes_on():
                report.counters["injected.crash"] += 1
                self._append(Entry({}, {}, report.counters))
                self._write_events([setup.crash_event(crashes[0])])
                await self._die(crashes[0])
        finally:
            sockets.close()
        report.log("finished", round=server.switch.round)
        self._write_events(report.take_events())
        return self._write_record()

    def _record(self) -> NodeRecord:
        counters = {name: int(count) for name, count in self._report.counters.items() if count}
        return NodeRecord(self.participant.node.id, BUS, os.getpid(), counters=counters)


@contextmanager
def _locked(path: Path) -> Iterator[BinaryIO]:
    with naming(path), open(path, "a+b", opener=lambda name, flags: os.open(name, flags, 0o600)) as journal:
        try:
            fcntl.flock(journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(Problem(str(path.parent), "", "this participant is running already")) from None
        yield journal


def _end_torn_line(path: Path, events: BinaryIO) -> None:
    if events.tell():
        with naming(path), path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            if file.read() != b"\n":
                events.write(b"\n")
