"""One participant as an OS process: its files, its journal, its sockets and its record."""

import asyncio
import fcntl
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NoReturn

from peerwatt.deploy._capacity import claim_files
from peerwatt.deploy._events import append, mark_live, to_lines
from peerwatt.deploy._files import NODE, RECORD, Participant, write_record, write_whole
from peerwatt.outcome._events import EVENTS
from peerwatt.protocol._driver import Driver
from peerwatt.protocol._faults import Crash
from peerwatt.protocol._journal import read_entries
from peerwatt.protocol._keys import RunNotary
from peerwatt.protocol._node import Effects, Node
from peerwatt.protocol._record import Event, NodeRecord
from peerwatt.protocol._setup import Setup
from peerwatt.protocol._transport import Contact, ListenError, Transport
from peerwatt.schema._errors import InputError, Problem

RESTART = "restart-after"
"""Left by a crash fault for the parent process. It holds the seconds until the restart."""

_FLUSH_S = 0.1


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
    claim_files(participant.setup.part, tcp=participant.node.listen.startswith("tcp"))
    path = journal_path(state, participant.setup.run_id)
    with _locked(path) as journal, (state / EVENTS).open("ab", buffering=0) as events:
        mark_live(events)
        _end_torn_line(state / EVENTS, events)
        record = await _Process(participant, state, journal, events, on_event).run()
        path.unlink()
    return record


def hold_back(setup: Setup, state: Path) -> float | None:
    """Applies a crash fault at round 0. Returns the seconds until the start, or None for never."""
    crash = setup.late_start
    if crash is None or journal_path(state, setup.run_id).exists():
        return 0.0
    append(state / EVENTS, to_lines([setup.late_start_event()], time.time()))
    if crash.restart_s is None:
        write_record(state, setup.run_id, setup.never_started())
    return crash.restart_s


class _Process:
    def __init__(
        self,
        participant: Participant,
        state: Path,
        journal: BinaryIO,
        events: BinaryIO,
        on_event: Callable[[Event], None] | None,
    ) -> None:
        setup = participant.setup
        self._participant = participant
        self._state = state
        self._journal = journal
        self._events = events
        self._on_event = on_event
        self._recorded = False
        notary = RunNotary(setup.run_id, participant.identity, participant.public_key)
        self._node = Node(setup, notary, read_entries(journal))
        self._transport = Transport(
            participant.identity,
            {id: Contact(peer.address, peer.public_key) for id, peer in participant.node.peers.items()},
            self._node.report,
            patience_s=setup.patience.silence_s,
            owner_of=participant.owner_of,
        )

    async def run(self) -> NodeRecord:
        node = self._node
        (self._state / RECORD).unlink(missing_ok=True)
        node.announce(os.getpid(), folder=str(self._participant.folder))
        self._write_events(node.report.take_events())
        try:
            await Driver(node, self._transport, self._store).run(self._participant.node.listen)
            if node.crash:
                await self._die(node.crash)
            return self._write_record()
        except ListenError as error:
            remedy = "Stop what listens there, or give another address with --listen"
            raise InputError(
                Problem(str(self._participant.folder / NODE), "listen", str(error), remedy)
            ) from None
        finally:
            self._transport.close()

    def _store(self, effects: Effects) -> None:
        if effects.journal:
            self._journal.write(effects.journal.encode())
            self._journal.flush()
        if effects.events:
            self._write_events(effects.events)
        if self._node.finished and not self._recorded:
            self._write_record()

    def _write_events(self, events: list[Event]) -> None:
        self._events.write(to_lines(events, time.time()))
        if self._on_event:
            for event in events:
                self._on_event(event)

    def _write_record(self) -> NodeRecord:
        record = self._node.record(os.getpid())
        unreached = [text for peer, text in self._transport.key_trouble.items() if self._node.never_met(peer)]
        record = replace(record, error="; ".join(filter(None, (record.error, *unreached))))
        write_record(self._state, self._participant.setup.run_id, record)
        self._recorded = True
        return record

    async def _die(self, crash: Crash) -> NoReturn:
        # What was sent in earlier rounds leaves first, so that the round decides what peers have seen.
        await asyncio.sleep(_FLUSH_S)
        if crash.restart_s is None:
            self._write_record()
        else:
            write_whole(self._state / RESTART, repr(crash.restart_s))
        os.kill(os.getpid(), signal.SIGKILL)
        raise RuntimeError("the first process of a container cannot kill itself")


@contextmanager
def _locked(path: Path) -> Iterator[BinaryIO]:
    with open(path, "a+b", opener=lambda name, flags: os.open(name, flags, 0o600)) as journal:
        try:
            fcntl.flock(journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(Problem(str(path.parent), "", "this participant is running already")) from None
        yield journal


def _end_torn_line(path: Path, events: BinaryIO) -> None:
    if events.tell():
        with path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            if file.read() != b"\n":
                events.write(b"\n")
