"""Gathers the participants' own outputs into the record of their run."""

import json
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from peerwatt.deploy._attendance import Attendance
from peerwatt.deploy._deployment import MANIFEST, Manifest
from peerwatt.deploy._events import Follower, is_event, is_live, participant_folder
from peerwatt.deploy._files import NODE, RECORD, ROSTER, RecordFile, RosterFile, parse_stored, read_stored
from peerwatt.outcome._events import EVENTS
from peerwatt.outcome._files import read_saved
from peerwatt.protocol._record import BUS, Event, NodeRecord, RunRecord
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._writing import write_text

_POLL_S = 0.25  # Shorter shows progress sooner, and reads the folders more often.


@dataclass
class Gathering:
    folder: Path
    manifest: Manifest
    records: dict[str, NodeRecord] = field(default_factory=dict)
    events: dict[str, list[Event]] = field(default_factory=dict)

    @classmethod
    def open(cls, folder: Path) -> Self:
        if not (folder / MANIFEST).is_file():
            remedy = "Give the folder that `peerwatt provision` wrote"
            raise InputError(Problem(str(folder), "", f"holds no {MANIFEST}", remedy))
        return cls(folder, read_stored(Manifest, folder / MANIFEST))

    @property
    def homes(self) -> dict[str, Path]:
        return {id: participant_folder(self.folder, id) for id in self.manifest.roles}

    @property
    def _bus(self) -> str:
        return next((id for id, role in self.manifest.roles.items() if role == BUS), "")

    def wait(self, on_event: Callable[[Event], None]) -> None:
        """Follows the participants' folders until nothing more will come."""
        homes, patience = self.homes, self.manifest.patience
        follower = Follower(home / EVENTS for home in homes.values())
        attendance = Attendance(homes, self._bus, follower, patience)

        def halted(id: str) -> bool:
            all_quiet = time.monotonic() - attendance.last_event > patience.start_s + 3 * patience.round_s
            return all_quiet or (id in attendance.pids and not is_live(homes[id]))

        while True:
            attendance.hear(on_event)
            if attendance.over(halted):
                return
            time.sleep(_POLL_S)

    def gather(self, outputs: Sequence[Path]) -> None:
        """Takes the given outputs, and for everybody else what is in the provisioned folder."""
        problems: list[Problem] = []
        for path in outputs:
            self._take(path, problems)
        for id, home in self.homes.items():
            if id not in self.records and (home / RECORD).exists():
                self._take(home, problems)
            elif id not in self.records:
                self.events[id] = Follower([home / EVENTS]).poll()
        if problems:
            raise InputError(problems)

    def record(self, *, interrupted: bool = False) -> RunRecord:
        nodes = {
            id: self.records.get(id) or NodeRecord(id, role, error="it handed in no record")
            for id, role in self.manifest.roles.items()
        }
        keys = read_stored(RosterFile, self.folder / ROSTER).public_keys
        bus = nodes.pop(self._bus, None)
        return RunRecord(self.manifest.run_id, nodes, keys, interrupted, bus)

    def wall_s(self) -> float:
        """From the first event to the last, by the participants' own clocks."""
        times = [event["time"] for id, own in self.events.items() if id != self._bus for event in own]
        return float(max(times, default=0) - min(times, default=0))

    def write_events(self, result: Path) -> None:
        for id, events in self.events.items():
            (home := participant_folder(result, id)).mkdir(parents=True, exist_ok=True)
            write_text(home / EVENTS, "".join(f"{json.dumps(event)}\n" for event in events))

    def _take(self, path: Path, problems: list[Problem]) -> None:
        try:
            stored, events = _read_output(path)
        except InputError as error:
            problems += error.problems
            return
        if stored.run_id != self.manifest.run_id or stored.id not in self.manifest.roles:
            message = (
                f"is the output of {stored.id!r} in run {stored.run_id}, not of run {self.manifest.run_id}"
            )
            problems.append(Problem(str(path), "", message, "Ask its owner for the output of this run"))
        elif stored.id in self.records:
            problems.append(Problem(str(path), "", f"is a second output of {stored.id!r}", "Give only one"))
        else:
            self.records[stored.id], self.events[stored.id] = stored.record(), events


def _read_output(path: Path) -> tuple[RecordFile, list[Event]]:
    """An output is a participant's folder, its `record.json`, or what `peerwatt node --json` printed."""
    file = path / RECORD if path.is_dir() else path
    if not file.is_file():
        remedy = "Leave it out if that participant never finished" if (path / NODE).exists() else ""
        raise InputError(Problem(str(file), "", "does not exist", remedy))
    fields = _last_object(file)
    events = fields.pop("events", None)
    stored = parse_stored(RecordFile, fields, file)
    if not isinstance(events, list):
        events = Follower([file.with_name(EVENTS)]).poll()
    return stored, list(_own(events, stored.id))


def _own(events: Iterable[Any], id: str) -> Iterable[Event]:
    return (event for event in events if is_event(event) and event["participant"] == id)


def _last_object(path: Path) -> dict[str, Any]:
    """A service's log holds one object for each time that it was started, and may hold log lines too."""
    text = "\n" + read_saved(path, "Ask its owner for it again")
    try:
        fields = json.JSONDecoder().raw_decode(text, text.rindex("\n{") + 1)[0]
    except (ValueError, RecursionError):
        remedy = "Give a record.json, or what `peerwatt node --json` printed"
        raise InputError(Problem(str(path), "", "holds no whole JSON object", remedy)) from None
    return dict(fields)
