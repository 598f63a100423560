"""Each participant's folder and its `events.jsonl`: naming them, writing events, and following them."""

import fcntl
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from peerwatt.outcome._events import EVENTS, parse_events
from peerwatt.outcome._text import safe_name
from peerwatt.protocol._codec import plain
from peerwatt.protocol._record import Event
from peerwatt.schema._writing import naming

PARTICIPANTS = "participants"

_encode = json.JSONEncoder(default=plain).encode


def participant_folder(folder: Path, id: str) -> Path:
    return folder / PARTICIPANTS / safe_name(id)


def to_lines(events: Iterable[Event], time: float) -> bytes:
    return "".join([_encode({**event, "time": round(time, 4)}) + "\n" for event in events]).encode()


def append(path: Path, lines: bytes) -> None:
    with naming(path), path.open("ab") as file:
        file.write(lines)


def mark_live(events: BinaryIO) -> None:
    """The mark lasts until the file is closed or the process dies, and shows in other containers too."""
    fcntl.flock(events, fcntl.LOCK_SH)


def is_live(home: Path) -> bool:
    try:
        with (home / EVENTS).open("rb") as events:
            fcntl.flock(events, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def is_event(value: object) -> bool:
    match value:
        case {"event": str(), "participant": str(), "time": int() | float()}:
            return True
    return False


class Follower:
    """Reads what has been added to some event files. It keeps none of them open."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._offsets = dict.fromkeys(paths, 0)

    def skip_existing(self) -> None:
        self._offsets = {path: _size(path) for path in self._offsets}

    def poll(self) -> list[Event]:
        events = [event for path in self._offsets for event in self._read(path)]
        return sorted(events, key=lambda event: event["time"])

    def _read(self, path: Path) -> Iterator[Event]:
        if _size(path) <= self._offsets[path]:
            return
        with path.open("rb") as file:
            file.seek(self._offsets[path])
            whole, newline, _ = file.read().rpartition(b"\n")
        self._offsets[path] += len(whole) + len(newline)
        yield from filter(is_event, parse_events(whole.splitlines()))


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0
