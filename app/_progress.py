"""A run's progress on stderr: one live line in a terminal, and a few log lines elsewhere.

The participants need the cores, so an event costs a few dictionary updates and drawing is rationed.
"""

import sys
import time
from collections.abc import Sequence
from pathlib import Path
from types import TracebackType
from typing import Self

import structlog

from peerwatt.outcome._pulse import NOTABLE, Pulse
from peerwatt.outcome._text import printable
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import Event
from peerwatt.schema._wording import gap_percent, listing

_REDRAW_S = 0.2
_LOG_S = 2.0
_WAITING_S, _STARTING_S = 5.0, 30.0
"""So long without a line, a wait is unusual. Processes take a while to start."""
_MOST_OF_A_KIND = 8


class Progress:
    def __init__(self) -> None:
        self._pulse = Pulse()
        self._expected = 0
        self._started = self._shown = time.monotonic()
        self._live = _LiveLine() if sys.stderr.isatty() else None
        self._log = structlog.wrap_logger(
            structlog.WriteLogger(sys.stderr),
            processors=[
                structlog.processors.TimeStamper("%H:%M:%S", utc=False),
                structlog.dev.ConsoleRenderer(colors=False, sort_keys=False, pad_event_to=10),
                lambda _logger, _method, line: printable(line),
            ],
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._live:
            self._live.close()

    def start(self, folder: Path, parts: Sequence[Part]) -> None:
        self._pulse, self._expected = Pulse(), len(parts)
        self._log.info("starting", participants=len(parts), folder=str(folder))
        if self._live:
            self._live.draw(self._line())

    def event(self, event: Event) -> None:
        self._pulse.add(event)
        kind = event["event"]
        if kind in NOTABLE:
            self._note(event)
        now = time.monotonic()
        if self._live:
            if now - self._shown >= _REDRAW_S or kind == "waiting":
                self._shown = now
                self._live.draw(self._line())
        elif kind == "waiting" and now - self._shown >= (_WAITING_S if self._pulse.rounds else _STARTING_S):
            self._shown = now
            self._log.info("waiting", awaited=listing(self._pulse.awaited(), 3))
        elif kind == "round" and now - self._shown >= _LOG_S:
            self._shown = now
            self._log.info("round", **{name: _short(value) for name, value in self._pulse.latest().items()})

    def _note(self, event: Event) -> None:
        """Every partner reports the same loss, so only the first few events of a kind are shown."""
        kind = event["event"]
        count = self._pulse.counts[kind]
        if count > _MOST_OF_A_KIND + 1 and kind != "decision":
            return
        if self._live:
            self._live.clear()
        if count == _MOST_OF_A_KIND + 1 and kind != "decision":
            self._log.info(kind, more="see events.jsonl")
            return
        hidden = ("event", "time", "evidence")
        self._log.info(kind, **{name: _short(value) for name, value in event.items() if name not in hidden})

    def _line(self) -> str:
        latest = self._pulse.latest()
        pieces = [f"{time.monotonic() - self._started:.0f} s"]
        if not latest:
            pieces.append(f"{self._pulse.counts['started']} of {self._expected} participants started")
        labels = {
            "interval": "interval {}",
            "round": "round {}",
            "primal_kw": "mismatch {} kW",
            "dual": "dual {}",
        }
        pieces += [label.format(_short(latest[name])) for name, label in labels.items() if name in latest]
        if "proven_gap" in latest:
            pieces.append(f"proven within {gap_percent(latest['proven_gap'])}")
        if awaited := self._pulse.awaited():
            more = f" and {len(awaited) - 3} more" if len(awaited) > 3 else ""
            pieces.append(f"waiting for {', '.join(awaited[:3])}{more}")
        return printable("  ".join(pieces))


def _short(value: object) -> object:
    return float(f"{value:.3g}") if isinstance(value, float) else value


class _LiveLine:
    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        self._live = Live(
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )

    def draw(self, line: str) -> None:
        from rich.text import Text

        self._live.update(Text(line, style="bold", no_wrap=True, overflow="ellipsis"))
        self._live.start()
        self._live.refresh()

    def clear(self) -> None:
        self._live.stop()

    close = clear
