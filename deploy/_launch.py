"""A whole run as real processes on this machine."""

import shutil
import signal
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from peerwatt.deploy._attendance import Attendance
from peerwatt.deploy._capacity import check_capacity
from peerwatt.deploy._events import Follower, is_live, participant_folder
from peerwatt.deploy._files import RECORD, RecordFile, read_stored, write_participants
from peerwatt.deploy._forkclient import ForkServer, ServerDied, import_path, take_server
from peerwatt.deploy._serve import hold_back, journal_path
from peerwatt.outcome._events import EVENTS
from peerwatt.protocol._journal import read_entries
from peerwatt.protocol._record import BUS, Event, NodeRecord, RunRecord
from peerwatt.protocol._schemes import program_path
from peerwatt.protocol._setup import Setup

_POLL_S = 0.1  # Shorter shows progress sooner, and takes time from the participants.
_IDLE, _LONGEST_PAUSE_S = 20, 1.0
"""The launcher rests so many times as long as it works, since the participants need the cores, or until one
of them ends."""
_LONGEST_SOCKET_FOLDER = 70


def launch(setups: Sequence[Setup], folder: Path, on_event: Callable[[Event], None] | None) -> RunRecord:
    check_capacity([setup.part for setup in setups])
    base = tempfile.gettempdir()
    # A socket's path may be about 100 bytes long.
    private = tempfile.mkdtemp(prefix="peerwatt-", dir=base if len(base) < _LONGEST_SOCKET_FOLDER else "/tmp")
    try:
        return _Launch(setups, folder, Path(private), on_event).run()
    finally:
        shutil.rmtree(private, ignore_errors=True)


class _Launch:
    def __init__(
        self, setups: Sequence[Setup], folder: Path, private: Path, on_event: Callable[[Event], None] | None
    ) -> None:
        self._setups = {setup.part.id: setup for setup in setups}
        self._private = private
        self._on_event = on_event
        self._homes = {id: participant_folder(private, id) for id in self._setups}
        self._logs = {id: participant_folder(folder, id) for id in self._setups}
        follower = Follower(log / EVENTS for log in self._logs.values())
        follower.skip_existing()
        self._bus = next((id for id, setup in self._setups.items() if setup.part.role == BUS), "")
        self._attendance = Attendance(self._homes, self._bus, follower, setups[0].patience)
        self._statuses: dict[str, int] = {}
        self._public_keys: dict[str, str] = {}

    def run(self) -> RunRecord:
        server, interrupted = take_server(), False
        try:
            self._start(server)
            self._attend(server)
            self._see_off()
        except (KeyboardInterrupt, ServerDied):
            interrupted = True
        finally:
            server.kill_children()
        self._attendance.hear(self._on_event)
        records = {id: self._record(setup, interrupted) for id, setup in self._setups.items()}
        run_id = next(iter(self._setups.values())).run_id
        bus = records.pop(self._bus, None)
        return RunRecord(run_id, records, self._public_keys, interrupted, bus)

    def _start(self, server: ForkServer) -> None:
        setups = list(self._setups.values())
        modules = sorted({program_path(setup.part.program)[0] for setup in setups} - {""})
        server.order({"private": str(self._private), "path": import_path(), "import": modules})
        addresses = {id: f"ipc://{self._private}/{number}" for number, id in enumerate(self._setups)}
        self._public_keys = write_participants(self._private, setups, addresses)
        starts = []
        for id, setup in self._setups.items():
            # Of all that a participant writes, only its events go to the result folder.
            (self._homes[id] / EVENTS).symlink_to(self._logs[id] / EVENTS)
            if (after_s := hold_back(setup, self._homes[id])) is not None:
                starts.append((id, str(self._homes[id]), after_s))
        starts.sort(key=lambda start: start[0] != self._bus)
        server.order({"start": starts})

    def _attend(self, server: ForkServer) -> None:
        pause_s = 0.0
        while True:
            self._statuses |= server.ended(_POLL_S + pause_s if self._on_event else _LONGEST_PAUSE_S)
            started = time.thread_time()
            self._attendance.hear(self._on_event)
            if self._attendance.over(self._halted) or self._all_dead():
                return
            pause_s = min(_IDLE * (time.thread_time() - started), _LONGEST_PAUSE_S)

    def _see_off(self) -> None:
        """One that was restarted by hand is not ours to kill, so it gets the time to say goodbye."""
        finished = [self._homes[id] for id in self._statuses if (self._homes[id] / RECORD).exists()]
        deadline = time.monotonic() + next(iter(self._setups.values())).patience.silence_s
        while any(map(is_live, finished)) and time.monotonic() < deadline:
            time.sleep(_POLL_S / 10)

    def _all_dead(self) -> bool:
        pending = self._attendance.pending() if self._statuses else self._setups
        return all(id in self._statuses and self._halted(id) for id in pending)

    def _halted(self, id: str) -> bool:
        """Goes by the latest process under that id, which may have been restarted by hand."""
        if id not in self._attendance.pids:
            return id in self._statuses
        try:
            status = psutil.Process(self._attendance.pids[id]).status()
        except psutil.NoSuchProcess:
            return id in self._statuses or id in self._attendance.given_up
        return status in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP, psutil.STATUS_ZOMBIE)

    def _record(self, setup: Setup, interrupted: bool) -> NodeRecord:
        id, home = setup.part.id, self._homes[setup.part.id]
        if (home / RECORD).exists():
            return read_stored(RecordFile, home / RECORD).record()
        error = _exit_reason(self._statuses.get(id), interrupted)
        return NodeRecord(
            id, setup.part.role, self._attendance.pids.get(id), None, error, _counters(setup, home)
        )


def _exit_reason(status: int | None, interrupted: bool) -> str:
    if status is None:
        return "the run was stopped" if interrupted else "it had stopped responding, and was ended"
    if status < 0:
        return f"it was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"it exited with status {status}"


def _counters(setup: Setup, home: Path) -> dict[str, int]:
    """The last that an unfinished participant wrote in its journal."""
    counters: dict[str, int] = {}
    with suppress(FileNotFoundError), journal_path(home, setup.run_id).open("r+b") as journal:
        for entry in read_entries(journal):
            counters = dict(entry.counters)
    return counters
