"""Follows a folder while a run writes it. It only reads, so the run never waits for it."""

import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from peerwatt._report import answer, rounds
from peerwatt._report.blocks import Answer, Card, Chapter, Page, Tiles, Tone
from peerwatt._report.detection import detection
from peerwatt._report.numbers import amount, counted, naturally
from peerwatt._report.rounds import History
from peerwatt._report.single import result_answer
from peerwatt.outcome._events import EVENTS, parse_events, participant_logs
from peerwatt.outcome._folder import SUMMARY, UNFINISHED, is_running
from peerwatt.outcome._pulse import Activity
from peerwatt.outcome._stored import StoredResult, open_result, read_summary
from peerwatt.protocol._record import Event
from peerwatt.schema._errors import InputError
from peerwatt.schema._wording import listing

_QUIET_S = 30  # Shorter tells of a dead run sooner, and may take a long solve for one.
_TONES: dict[str, Tone] = {"finished": "good", "waiting": "warn", "failed": "bad", "crashed": "bad"}


class _Tail:
    """The whole lines that a file has gained since the last look."""

    def __init__(self, path: Path) -> None:
        self._path, self._offset, self._head = path, 0, b""

    def read(self) -> list[bytes] | None:
        """None if it is no longer the file that it was."""
        try:
            with self._path.open("rb") as file:
                if file.read(len(self._head)) != self._head or file.seek(0, 2) < self._offset:
                    return None
                file.seek(self._offset)
                fresh = file.read()
        except OSError:
            return None if self._offset else []
        whole = fresh[: fresh.rfind(b"\n") + 1]
        self._head = self._head or whole[:256]
        self._offset += len(whole)
        return whole.splitlines()


class Watcher:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.result: StoredResult | None = None
        """The run's result, once it has ended."""
        self._tails: dict[Path, _Tail] = {}
        self._history = History()
        self._stamp: tuple[Any, ...] = ()
        self._provisional: dict[str, Any] = {}
        self._trouble = ""
        self._heard = time.monotonic()
        self._changes = 0

    def look(self) -> str:
        """Reads what is new. The version that it returns changes whenever the page would."""
        self._look_at_summary()
        logs = participant_logs(self.folder) or [self.folder / EVENTS]
        fresh = self._read(logs)
        if fresh is None:  # Another run has taken the folder.
            self._tails, self._history = {}, History()
            self._changes += 1
            fresh = self._read(logs) or []
        if fresh:
            self._history.extend(fresh)
            self._heard = time.monotonic()
            self._changes += 1
        return f"{self._changes}-{self._is_quiet()}"

    def _read(self, logs: list[Path]) -> list[Event] | None:
        self._tails |= {path: _Tail(path) for path in logs if path not in self._tails and path.is_file()}
        if any(path not in logs for path in self._tails):
            return None
        batches = [tail.read() for tail in self._tails.values()]
        if None in batches:
            return None
        return [event for lines in batches for event in parse_events(lines or ())]

    def _look_at_summary(self) -> None:
        stamp = (*(_modified(self.folder / name) for name in (SUMMARY, UNFINISHED)), is_running(self.folder))
        if stamp == self._stamp:
            return
        self._stamp, self.result, self._provisional, self._trouble = stamp, None, {}, ""
        self._changes += 1
        written, claimed, running = stamp
        try:
            if (written or claimed) and not running:
                result = open_result(self.folder)
                _ = result.scenario  # A folder without it has no report to offer.
                self.result = result
            elif written or claimed:  # Successive days have a summary from the start.
                self._provisional = read_summary(self.folder / (SUMMARY if written else UNFINISHED))
        except InputError as error:
            self._trouble = str(error)

    def _is_quiet(self) -> bool:
        return time.monotonic() - self._heard > _QUIET_S

    def page(self) -> Page:
        summary = self.result.summary if self.result else self._provisional
        history, tiles = self._history, list(self._tiles(summary))
        blocks = {
            "Convergence": list(rounds.convergence(history, summary.get("currency", "money"))),
            "Participants": [Tiles("", tiles), *rounds.incidents(history)] if tiles else [],
            "Detection" if history.suspicion else "Decisions": list(detection(history, history.decisions)),
        }
        return Page(
            title=summary.get("case") or self.folder.resolve().name,
            subtitle="",
            answers=[result_answer(self.result) if self.result else self._answer(tiles)],
            sections=[Chapter(title, found) for title, found in blocks.items() if found],
            facts=["live view", *(answer.facts(summary) if summary else ())],
            report_link=self.result is not None,
        )

    def _answer(self, tiles: list[Card]) -> Answer:
        pulse = self._history.pulse
        latest, awaited = pulse.latest(), pulse.awaited()
        interval = f"interval {latest['interval']}" if "interval" in latest else ""
        mismatch = f"{amount(latest['primal_kw'])} kW" if "primal_kw" in latest else "–"
        out = [tile.question for tile in tiles if tile.tone == "bad"]
        decisions = self._history.cuts
        cards = [
            self._state(),
            Card("Round", str(latest.get("round", "–")), interval or answer.proven(latest)),
            Card("Largest disagreement", mismatch, f"Waiting for {listing(awaited, 6)}" if awaited else ""),
            Card(
                "Was anyone cut off?",
                listing(out, 3) or (counted(len(decisions), "cut") if decisions else "Nobody so far"),
                str(decisions[-1].get("reason", "")) if decisions else "",
                "warn" if out or decisions else "plain",
            ),
        ]
        return Answer(cards, [self._trouble] if self._trouble else [])

    def _state(self) -> Card:
        states = [one.state for one in self._history.pulse.participants.values()]
        ended = sum(state in ("finished", "failed") for state in states)
        if not states:
            waiting = "Starting" if self._provisional else "Not begun"
            return Card("State", waiting, "This page follows the run as soon as it logs anything.")
        if ended == len(states):
            return Card("State", "Ended", "Whether it cleared is known once its summary is written.")
        if self._is_quiet():
            return Card("State", "Silent", f"Nothing has been logged for over {_QUIET_S} s.", "warn")
        return Card("State", "Running", f"{len(states)} started, {ended} finished")

    def _tiles(self, summary: dict[str, Any]) -> Iterator[Card]:
        pulse = self._history.pulse
        expected = [str(one["id"]) for one in summary.get("participants", ())]
        expelled = {*summary.get("expelled", ()), *_expelled(self._history.cuts)}
        for who in dict.fromkeys([*expected, *sorted(pulse.participants, key=naturally)]):
            one = pulse.participants.get(who, Activity("not started"))
            detail = f"for {listing(one.awaits, 2)}" if one.awaits else f"round {amount(one.round)}"
            if who in expelled:
                yield Card(who, "expelled", detail, "bad")
            elif who in pulse.lost and one.state != "finished":
                yield Card(who, f"lost: {pulse.lost[who]}", detail, "bad")
            elif self.result and one.state in ("started", "running", "waiting"):
                yield Card(who, "stopped", f"round {amount(one.round)}", "warn")
            else:
                yield Card(who, one.state, detail, _TONES.get(one.state, "plain"))


def _expelled(decisions: list[Event]) -> Iterator[str]:
    for decision in decisions:
        if decision.get("action") == "expel" and isinstance(decision.get("parties"), list):
            yield from map(str, decision["parties"])


def _modified(path: Path) -> int:
    with suppress(OSError):
        return path.stat().st_mtime_ns
    return 0
