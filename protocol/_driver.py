"""Drives one node over ZeroMQ in an asyncio loop.

Frames are drained in batches from a reader callback, or after a nap while many are still missing.
No future stands for a message, so none can be lost to a cancellation.
"""

import asyncio
import math
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from peerwatt.protocol._node import Effects, Node, work_outcome
from peerwatt.protocol._program import Work
from peerwatt.protocol._transport import Transport


class Driver:
    def __init__(self, node: Node, transport: Transport, store: Callable[[Effects], None]) -> None:
        """`store` keeps the journal entry and the events. It is called before the frames are sent."""
        self._node = node
        self._transport = transport
        self._store = store
        self._loop = asyncio.get_running_loop()
        self._done: asyncio.Future[None] = self._loop.create_future()
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_at = math.inf
        self._deadline = 0.0

    async def run(self) -> None:
        """Returns when the node has closed, or a crash fault has struck it. The caller closes the sockets."""
        self._transport.open(self._wake)
        self._wake()
        try:
            await self._done
        finally:
            if self._alarm:
                self._alarm.cancel()

    def _wake(self) -> None:
        if not self._done.done():
            try:
                self._step()
            except Exception as error:
                self._done.set_exception(error)

    def _step(self) -> None:
        node = self._node
        frames, more = self._transport.receive()
        now = self._loop.time()
        node.receive(frames, now)
        if now >= self._deadline or node.has_news:
            self._carry_out(node.advance(now))
        if node.closed or node.crash:
            self._done.set_result(None)
            return
        nap_s = 0.0 if more else node.nap_s
        napping = self._transport.nap(nap_s if frames else 0.0)
        when = now if more else min(self._deadline, self._loop.time() + nap_s) if napping else self._deadline
        if when < self._alarm_at:
            self._set_alarm(when)

    def _carry_out(self, effects: Effects) -> None:
        self._store(effects)
        self._transport.send(effects)
        self._deadline = effects.deadline
        if effects.work:
            threading.Thread(target=self._compute, args=(effects.work,), daemon=True).start()

    def _set_alarm(self, when: float) -> None:
        """An alarm is only ever brought forward: one that rings early costs less than moving it."""
        if self._alarm:
            self._alarm.cancel()
        self._alarm_at, self._alarm = when, self._loop.call_at(when, self._ring)

    def _ring(self) -> None:
        self._alarm_at, self._alarm = math.inf, None
        self._wake()

    def _compute(self, work: Work) -> None:
        outcome = work_outcome(work)
        with suppress(RuntimeError):  # The loop has closed, and nobody wants the outcome.
            self._loop.call_soon_threadsafe(self._work_done, outcome)

    def _work_done(self, outcome: Future[Any]) -> None:
        self._node.work_done(outcome)
        self._wake()
