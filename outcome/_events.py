"""The event logs: one for each participant while a run lasts, and one merged log after it."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from peerwatt.outcome._files import replacing
from peerwatt.protocol._record import Event

EVENTS = "events.jsonl"

_TIME = re.compile(r'"time":\s*(-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)')
_DEEPEST = 4


def participant_logs(folder: Path, depth: int = _DEEPEST) -> list[Path]:
    """Containers each write in a folder of their own, so the logs may lie a few levels down.

    Hidden folders, and other results that lie within this one, are passed over.
    """
    logs = []
    with suppress(OSError):  # not there yet, or another user's
        for child in sorted(folder.iterdir()) if depth else ():
            if child.name.startswith(".") or not child.is_dir() or os.access(child / "summary.json", os.F_OK):
                continue
            is_log = os.access(child / EVENTS, os.R_OK)
            logs += [child / EVENTS] if is_log else participant_logs(child, depth - 1)
    return logs


def merged_lines(folder: Path) -> list[str]:
    """The participants' lines by time. A line that a killed process left unfinished is dropped."""
    lines = [line for path in participant_logs(folder) for line in _lines(path) if line.endswith("}\n")]
    return sorted(lines, key=lambda line: float(found[1]) if (found := _TIME.search(line)) else 0.0)


def merge_events(folder: Path) -> None:
    lines = merged_lines(folder)
    if lines or not (folder / EVENTS).exists():
        with replacing(folder / EVENTS) as file:
            file.writelines(lines)


def read_events(folder: Path) -> Iterator[Event]:
    merged = folder / EVENTS
    return parse_events(_lines(merged) if merged.is_file() else merged_lines(folder))


def last_round(folder: Path) -> int:
    rounds = (event.get("round") for event in read_events(folder) if event["event"] == "round")
    return max((number for number in rounds if isinstance(number, int)), default=0)


def parse_events(lines: Iterable[str | bytes]) -> Iterator[Event]:
    """Skips what is not an event: a log is evidence, and one bad line must not hide the rest."""
    for line in lines:
        try:
            event = json.loads(line)
        except ValueError:
            continue
        if isinstance(event, dict) and isinstance(event.get("event"), str):
            yield event


def _lines(path: Path) -> Iterator[str]:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        yield from file
