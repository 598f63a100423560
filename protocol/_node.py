"""A participant without sockets or clocks: frames and time go in, and effects come out.

A driver hands frames to `receive`, and calls `advance` after them and at each deadline. It carries
out the effects in the order of their fields, so that nothing is sent that a restart could not repeat.
"""

import math
import traceback
from collections.abc import Iterable
from concurrent.futures import Future
from typing import Any, NamedTuple

from peerwatt.protocol._codec import as_json
from peerwatt.protocol._faults import Crash, Partition
from peerwatt.protocol._journal import Entry
from peerwatt.protocol._program import (
    Context,
    Drop,
    Exchange,
    Notary,
    Output,
    Program,
    Stall,
    Step,
    Work,
)
from peerwatt.protocol._record import Event, NodeRecord, Reporter
from peerwatt.protocol._session import Readings, Session
from peerwatt.protocol._setup import Setup, derive_seed, load_program
from peerwatt.protocol._wait import GRACE
from peerwatt.protocol._wire import Wire

_SECOND_COPY = (
    "{!r} has joined this run already: this is a second copy of it, or it was restarted without its journal"
)
_ALONE = "{!r} heard from none of its peers: they never started, or a first copy of it gets their messages"


class Effects(NamedTuple):
    journal: Entry | None
    events: list[Event]
    frames: list[tuple[str, bytes]]
    work: Work | None
    """To be computed, with the outcome handed to `work_done`."""
    deadline: float


def work_outcome(work: Work) -> Future[Any]:
    outcome: Future[Any] = Future()
    try:
        outcome.set_result(work.compute())
    except Exception as error:
        outcome.set_exception(error)
    return outcome


class Node:
    def __init__(
        self, setup: Setup, notary: Notary, journal: Iterable[Entry] = (), life: bytes = b""
    ) -> None:
        """`life` is taken if the journal has none."""
        self.report = Reporter(setup.part.id)
        self.output: Output | None = None
        self.error = ""
        self.finished = False
        """The program has returned or raised. The node may still owe its peers resends."""
        self.closed = False
        self.crash: Crash | None = None
        """Set when a `crash` fault strikes. The driver must then kill the node."""
        self._setup = setup
        self._wire = Wire(setup.faults, derive_seed(setup.seed, "wire"), self.report)
        self._program = self._run(notary)
        self._history = iter(journal)
        self._recalled = next(self._history, None)
        self.restarted = self._recalled is not None
        self.life, self.peers = self._recalled.life if self._recalled else life, setup.part.peers
        self._session = Session(setup, self._wire, self.report, self.life)
        self.codec = self._session.codec
        if setup.late_start and not self.restarted:
            self.report.counters["injected.crash"] += 1
        self._replaying = False
        self._scheduled = [f for f in setup.faults if isinstance(f, Partition)] + [
            crash for crash in setup.crashes if crash.round > 0
        ]
        self._step: Step | None = None
        self._result: Future[Any] | None = None
        self._entry: Entry | None = None
        self._work: Work | None = None
        self._due = math.inf
        self._slept = 0.0

    @property
    def round(self) -> int:
        return self._session.round

    @property
    def ready(self) -> bool:
        """Whether `advance` has something to do other than wait."""
        if self._session.wait is not None:
            return not self._session.wait.missing
        return not self.finished and (self._result is not None or not isinstance(self._step, Work))

    @property
    def has_news(self) -> bool:
        """Whether the frames received so far call for `advance` before the deadline."""
        wait = self._session.wait
        due = self.ready if wait is None else not wait.missing or wait.deadline < self._due
        return due or self._wire.has_frames or bool(self.report.events)

    @property
    def nap_s(self) -> float:
        """For this long the driver need not look for frames, since many are still missing."""
        return self._session.nap_s

    def awaits(self) -> tuple[int, list[str], float]:
        """The round, who is missing, and for how long their frames may be held back to come together."""
        wait = self._session.wait
        return (
            (wait.round, list(wait.missing), self._session.hold_s) if wait else (self._session.round, [], 0.0)
        )

    def turn_away(self) -> None:
        """The bus serves another copy of this participant."""
        for peer in self.peers:
            self._session.refused_by(peer)

    @property
    def never_met(self) -> list[str]:
        return [peer for peer, link in self._session.links.items() if link.heard_at is None]

    def record(self, pid: int) -> NodeRecord:
        part, links, output = self._setup.part, self._session.links.values(), self.output
        error = f"a crash fault killed it in round {self._session.round}" if self.crash else self.error
        if self._session.superseded:
            output, error = None, _SECOND_COPY.format(part.id)
        elif self.finished and links and len(self.never_met) == len(links):
            error = error or _ALONE.format(part.id)
        return NodeRecord(part.id, part.role, pid, output, error, dict(self.report.counters))

    def receive(
        self, frames: Iterable[tuple[str, bytes]], now: float, readings: Readings | None = None
    ) -> None:
        """Takes frames, each with the participant whose key it came under."""
        now = self._awake(now)
        self._session.receive(self._wire.admit(frames, now), now, readings)

    def work_done(self, outcome: Future[Any]) -> None:
        self._result = outcome

    def advance(self, now: float) -> Effects:
        """Runs the timers, and resumes the program at most once so that its frames leave promptly."""
        now = self._awake(now)
        wait = self._session.wait
        if wait is not None and wait.missing and now >= wait.deadline:
            self._session.review(wait, now)
        if self.ready and self.finished:
            self._session.leave()
        elif self.ready and self._session.superseded:
            self._finish(now, error=_SECOND_COPY.format(self._setup.part.id))
        elif self.ready:
            self._resume(now)
        return self._effects(now)

    def _awake(self, now: float) -> float:
        """The node's own clock, which stands still while its process is suspended."""
        late = now - self._slept - self._due
        if late > GRACE * self._setup.patience.silence_s:
            self._slept += late
        return now - self._slept

    def _effects(self, now: float) -> Effects:
        frames = self._wire.take(now)
        wait = self._session.wait
        self._due = now if self.ready else min(wait.deadline if wait else math.inf, self._wire.deadline)
        self.closed = self.finished and self._due == math.inf
        # The margin keeps rounding from waking the node just short of its deadline.
        deadline = self._due + self._slept + (1e-9 if self._slept else 0.0)
        effects = Effects(self._entry, self.report.take_events(), frames, self._work, deadline)
        self._entry = self._work = None
        return effects

    def _run(self, notary: Notary) -> Program:
        setup, part = self._setup, self._setup.part
        context = Context(part.id, part.peers, part.data, notary, self._log, setup.seed, setup.rogue)
        output = yield from load_program(part.program)(context)
        return dict(as_json(output))

    def _log(self, event: str, /, **fields: Any) -> None:
        if not self._replaying:
            self.report.log(event, **fields)

    def _resume(self, now: float) -> None:
        recalled, self._recalled = self._recalled, next(self._history, None)
        self._replaying = recalled is not None
        try:
            step = self._wake(recalled, now)
            while isinstance(step, Drop):
                self._session.drop(step.peers)
                step = self._program.send(None)
            self._step = step
            self._begin(step, now)
        except StopIteration as stop:
            self.output = stop.value
            self._finish(now)
        except Exception as error:
            self.error = f"{type(error).__name__}: {error}"
            self._finish(now, error=self.error, traceback=traceback.format_exc())
        if recalled is not None and self._recalled is None:
            self.report.counters.update(recalled.counters)
            if self._session.wait is not None:
                self._session.wait.deadline = now

    def _wake(self, recalled: Entry | None, now: float) -> Step:
        """Resumes the program with the outcome of its last step."""
        step, wait = self._step, self._session.wait
        result, self._result, self._session.wait = self._result, None, None
        inbox = None
        if isinstance(step, Exchange) and recalled is not None:
            inbox = self._session.recall(step, recalled.frames, recalled.lost)
        elif isinstance(step, Exchange) and wait is not None:
            inbox = self._session.collect(step, wait, now)
        if recalled is None:
            frames, lost = (wait.frames, inbox.lost) if wait and inbox else ({}, {})
            self._entry = Entry(frames, dict(lost), self.report.counters, self.life)
        if result is None:
            return self._program.send(inbox)
        error = result.exception()
        return self._program.throw(error) if error else self._program.send(result.result())

    def _begin(self, step: Exchange | Work | Stall, now: float) -> None:
        live = self._recalled is None
        if isinstance(step, Work):
            self._work = step
        elif isinstance(step, Stall):
            if live:
                self._session.stall(step.hops, now)
        elif isinstance(step, Exchange):
            self._strike(step.round, now)
            self._session.send(step, transmit=live and self.crash is None)
            if live:
                self._session.expect(step, now)
        else:
            raise TypeError(f"a program cannot yield a {type(step).__name__}")

    def _strike(self, round: int, now: float) -> None:
        """Lets loose the faults that are due by this round. Those in a replay have struck before."""
        for fault in [fault for fault in self._scheduled if fault.round <= round]:
            self._scheduled.remove(fault)
            if isinstance(fault, Partition) and (not self._replaying or fault.seconds == math.inf):
                self._wire.split(fault, now)
                self._log("fault", kind="partition", round=round, agents=list(fault.agents))
            elif isinstance(fault, Crash) and not self._replaying:
                self.crash = fault
                self.report.counters["injected.crash"] += 1
                self._log("fault", kind="crash", round=round, restart_s=fault.restart_s)

    def _finish(self, now: float, **fields: str) -> None:
        self.finished = True
        self._log("finished", round=self._session.round, **fields)
        self._session.close(now)
