"""Runs every point of a grid, and keeps one table of them.

A point that fails is a row like any other. Only results are stored, so the next attempt tries again the
points that gave none.
"""

import pickle
import secrets
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from peerwatt import __version__
from peerwatt._studies import runners
from peerwatt._studies.executors import Pool
from peerwatt._studies.grid import SEED, Point
from peerwatt._studies.plan import Plan
from peerwatt._studies.point import failure
from peerwatt._studies.progress import Progress, passed
from peerwatt._studies.shelf import ABOUT, FORMAT_VERSION, TABLE, Shelf, cell, digest, shelf
from peerwatt._studies.study import Row, Study, table_of
from peerwatt.deploy._signals import sigterm_as_interrupt
from peerwatt.outcome._files import write_json, write_table
from peerwatt.outcome._folder import new_folder
from peerwatt.schema._errors import InputError, Problem

_PENDING = {"status": "pending", "reason": "the sweep has not come to it"}
_WAKE_S = 2.0
_WRITING_SHARE = 0.02
"""Of the time, at most, goes into rewriting the table."""


def tally(rows: Sequence[Row]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "ok": all(map(passed, rows)),
        "points": len(rows),
        "statuses": dict(Counter(row["status"] for row in rows)),
    }


def run_sweep(
    plan: Plan, where: AbstractContextManager[Pool], progress: Progress, out: Path | None, *, force: bool
) -> Study:
    first = plan.first_scenario()
    with sigterm_as_interrupt(), where as pool:
        folder = out or new_folder(f"{first.name}-sweep")
        with shelf(folder, force=force) as stored:
            progress.start(folder, first)
            sweep = _Sweep(plan, stored, progress)
            try:
                sweep.run(pool)
            finally:
                sweep.stop()
                study = sweep.write()
    if all(row["status"] == "invalid" for row in sweep.rows):
        raise InputError(Problem("", "", sweep.rows[0]["reason"]))
    return study


@dataclass
class _Sweep:
    plan: Plan
    shelf: Shelf
    progress: Progress
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    flying: dict[Future[dict[str, Any]], str] = field(default_factory=dict)
    waiting: dict[str, list[int]] = field(default_factory=dict)
    """The points that each digest stands for. Two values may well make the same scenario."""
    write_at: float = 0.0

    def __post_init__(self) -> None:
        self.rows = [self._row(point, _PENDING) for point in self.plan.points]

    def run(self, pool: Pool) -> None:
        orders = self._orders()
        while True:
            width = pool.width()
            while len(self.flying) < width and (due := next(orders, None)):
                self.flying[pool.executor.submit(runners.run_point, due[1])] = due[0]
            if not self.flying:
                return
            if time.monotonic() > self.write_at:
                self.write()
            wait(self.flying, _WAKE_S, FIRST_COMPLETED)
            for future in [one for one in self.flying if one.done()]:
                self._collect(future)

    def stop(self) -> None:
        for future in self.flying:
            future.cancel()
        runners.dismiss(self.id)

    def write(self) -> Study:
        began, folder, table = time.monotonic(), self.shelf.folder, table_of(self.rows)
        write_table(folder / TABLE, table)
        write_json(folder / ABOUT, tally(self.rows) | {"keys": list(self.plan.points[0])})
        self.write_at = began + (time.monotonic() - began) / _WRITING_SHARE
        return Study(folder, {Path(TABLE).stem: table})

    def _orders(self) -> Iterator[tuple[str, runners.Order]]:
        """Enters on its way the points that need no run."""
        plan = self.plan
        for at, point in enumerate(plan.points):
            try:
                work = plan.work(point)
            except Exception as error:  # The caller's function may raise anything.
                self._enter(at, failure(error))
                continue
            if (name := digest(work)) in self.waiting:
                self.waiting[name].append(at)
            elif found := self.shelf.find(name, verified=plan.verify, kept=plan.keep):
                self._enter(at, found, earlier=True)
            else:
                self.waiting[name] = [at]
                yield name, runners.Order(self.id, __version__, pickle.dumps(work), plan.keep)

    def _collect(self, future: Future[dict[str, Any]]) -> None:
        name = self.flying.pop(future)
        error = CancelledError("the executor dropped it") if future.cancelled() else future.exception()
        answer = failure(error) if error else future.result()
        found = self.shelf.put(name, answer) if "summary" in answer else answer
        for at in self.waiting.pop(name):
            self._enter(at, found)

    def _enter(self, at: int, found: Row, *, earlier: bool = False) -> None:
        self.rows[at] = self._row(self.plan.points[at], found)
        self.progress.point(self.rows[at], earlier=earlier)

    @staticmethod
    def _row(point: Point, found: Row) -> Row:
        """A figure that has the name of a key gives way to it."""
        own = {key: cell(value) for key, value in point.items()}
        return own | {
            f"summary.{name}" if name in own and name != SEED else name: value
            for name, value in found.items()
        }
