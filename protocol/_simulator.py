"""Runs nodes in one process, in virtual time. The same seed gives the same order of events.

A bus shows only in its crashes, during which nothing is delivered.

Computing takes no time. A frame takes about a millisecond, and frames may overtake each other.
"""

import heapq
import io
import itertools
import math
import os
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from peerwatt.protocol._faults import Crash
from peerwatt.protocol._journal import read_entries
from peerwatt.protocol._node import Node, work_outcome
from peerwatt.protocol._program import Notary
from peerwatt.protocol._record import BUS, Event, NodeRecord
from peerwatt.protocol._setup import Setup

_LATENCY_S = (0.0005, 0.0015)


@dataclass
class _Machine:
    setup: Setup
    notary: Notary
    node: Node | None = None
    up: bool = False
    journal: io.BytesIO = field(default_factory=io.BytesIO)
    journaled: bool = False
    alarm: float = math.inf


class Simulator:
    def __init__(
        self,
        setups: Mapping[str, tuple[Setup, Notary]],
        seed: int,
        on_events: Callable[[list[Event], float], None],
        bus: Setup | None = None,
    ) -> None:
        self.now = 0.0
        self._hosts = {name: _Machine(*pair) for name, pair in setups.items()}
        self._random = random.Random(seed)
        self._on_events = on_events
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._bus, self._bus_back_at = bus, 0.0
        self._bus_crashes = sorted(bus.crashes if bus else (), key=lambda crash: crash.round)
        for host in self._hosts.values():
            host.journaled = any(crash.restart_s is not None for crash in host.setup.crashes)
            if crash := host.setup.late_start:
                on_events([host.setup.crash_event(crash)], 0.0)
                self._kill(host, crash)
            else:
                self.at(0.0, partial(self._start, host))

    def at(self, time: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (time, next(self._order), action))

    def run(self) -> None:
        while self._agenda:
            self.now, _, action = heapq.heappop(self._agenda)
            action()

    def deliver(self, sender: str, frames: list[tuple[str, bytes]]) -> None:
        for recipient, frame in frames if self.now >= self._bus_back_at else ():
            host = self._hosts[recipient]
            if host.up and host.node:
                host.node.receive(((sender, frame),), self.now)
                if host.node.has_news:
                    self._advance(host, host.node)

    def records(self) -> dict[str, NodeRecord]:
        return {name: self._record(host) for name, host in self._hosts.items()}

    def bus_record(self) -> NodeRecord | None:
        if self._bus is None:
            return None
        crashes = len(self._bus.crashes) - len(self._bus_crashes)
        return NodeRecord(
            self._bus.part.id, BUS, os.getpid(), counters={"injected.crash": crashes} if crashes else {}
        )

    def _send(self, sender: str, frames: list[tuple[str, bytes]]) -> None:
        self.at(self.now + self._random.uniform(*_LATENCY_S), partial(self.deliver, sender, frames))

    def _crash_bus(self, round: int) -> None:
        if self._bus and self._bus_crashes and self._bus_crashes[0].round <= round:
            crash = self._bus_crashes.pop(0)
            self._bus_back_at = math.inf if crash.restart_s is None else self.now + crash.restart_s
            self._on_events([self._bus.crash_event(crash)], self.now)

    def _start(self, host: _Machine) -> None:
        host.node = Node(host.setup, host.notary, read_entries(host.journal))
        host.up, host.alarm = True, math.inf
        host.node.report.log(
            "started", role=host.setup.part.role, pid=os.getpid(), restarted=host.node.restarted
        )
        self._advance(host, host.node)

    def _advance(self, host: _Machine, node: Node) -> None:
        effects = node.advance(self.now)
        if effects.journal and host.journaled:
            host.journal.write(effects.journal.encode())
        if effects.events:
            self._on_events(effects.events, self.now)
        if effects.frames:
            self._crash_bus(node.round)
            self._send(host.setup.part.id, effects.frames)
        if effects.work:
            node.work_done(work_outcome(effects.work))
        deadline = self.now if effects.work else effects.deadline
        if node.crash:
            self._kill(host, node.crash)
        elif node.closed:
            host.up = False
        elif deadline < host.alarm:
            host.alarm = deadline
            self.at(max(deadline, self.now), partial(self._ring, host, deadline))

    def _ring(self, host: _Machine, alarm: float) -> None:
        if host.up and host.node and host.alarm == alarm:
            host.alarm = math.inf
            self._advance(host, host.node)

    def _kill(self, host: _Machine, crash: Crash) -> None:
        host.up = False
        if crash.restart_s is not None:
            self.at(self.now + crash.restart_s, partial(self._start, host))

    def _record(self, host: _Machine) -> NodeRecord:
        return host.node.record(os.getpid()) if host.node else host.setup.never_started()
