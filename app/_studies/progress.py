"""A sweep's progress on stderr."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

from peerwatt._console import say
from peerwatt._studies.grid import Point
from peerwatt._studies.study import Row
from peerwatt.scenario._common import ScenarioBase

_EVERY_S = 2.0
_MOST_FAILURES = 40


def passed(row: Row) -> bool:
    return row["status"] == "converged" and row.get("verify.ok") is not False


class Progress:
    def __init__(
        self, points: Sequence[Point], *, quiet: bool, on_point: Callable[[Row], None] | None = None
    ) -> None:
        self._keys, self._total, self._on_point = list(points[0]), len(points), on_point
        self._say = (lambda *_: None) if quiet else say
        self._started, self._shown = time.monotonic(), float("-inf")
        self.done = self.failed = self.earlier = 0

    def start(self, folder: Path, first: ScenarioBase) -> None:
        self._say(
            *(f"note: {note}" for note in first.notes), f"Sweeping {self._total:,} points into {folder}"
        )

    def point(self, row: Row, *, earlier: bool) -> None:
        """`earlier` if an earlier attempt has made it."""
        self.done += 1
        self.earlier += earlier
        self.failed += not passed(row)
        if not passed(row) and self.failed <= _MOST_FAILURES:
            where = ", ".join(f"{key}={row[key]}" for key in self._keys)
            why = f"{row['status']}: {row['reason']}" if row["reason"] else row.get("verify.failures")
            self._say(f"failed at {where}: {why}")
        if not earlier and "rounds" in row and time.monotonic() > self._shown + _EVERY_S:
            self._shown = time.monotonic()
            left = self.seconds() * (self._total - self.done) / (self.done - self.earlier)
            self._say(f"{self.counts()}, about {left:,.0f} s to go")
        if self._on_point:
            self._on_point(dict(row))

    def seconds(self) -> float:
        return time.monotonic() - self._started

    def counts(self) -> str:
        resumed = f", {self.earlier:,} from before" * bool(self.earlier)
        return f"{self.done:,} of {self._total:,} points done{resumed}, {self.failed:,} failed"
