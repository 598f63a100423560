"""The event logs: one for each participant while a run lasts, and one merged log after it."""

import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from peerwatt.outcome._files import replacing

EVENTS = "events.jsonl"
Event: TypeAlias = dict[str, Any]

_TIME = re.compile(r'"time":\s*(-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)')
_DEEPEST = 4


def participant_logs(folder: Path) -> list[Path]:
    """Containers each write in a folder of their own, so the logs may lie a few levels down."""
    found = (path for depth in range(1, _DEEPEST + 1) for path in folder.glob("*/" * depth + EVENTS))
    return sorted(p for p in found if not any(part[0] == "." for part in p.relative_to(folder).parts[:-2]))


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
