"""The bus's socket: one ROUTER, which admits the participants' keys and knows who sent each envelope."""

import asyncio
import math
from collections.abc import Callable, Collection, Mapping

import zmq
from zmq.backend import Socket as BareSocket

from peerwatt.protocol._bus.switch import Switch
from peerwatt.protocol._keys import curve_public
from peerwatt.protocol._program import Violation
from peerwatt.protocol._setup import Patience
from peerwatt.protocol._sockets import NOW, Sockets, readable

_QUEUE = 4
"""Envelopes that ZeroMQ holds for each connection, each way."""
_MORE = NOW | int(zmq.SNDMORE)
_TURN = 64
"""Envelopes that are read before any mail is delivered. ZeroMQ takes them from the connections in turn."""


class BusServer:
    def __init__(self, sockets: Sockets, links: Mapping[str, Collection[str]], patience: Patience) -> None:
        self._sockets, self._router = sockets, sockets.new(zmq.ROUTER)
        self._router.sndhwm = self._router.rcvhwm = _QUEUE
        self._router.router_mandatory = True
        self.switch = Switch(links, patience, self._send)

    async def run(self, listen: str, keys: Mapping[str, str], goes_on: Callable[[], bool]) -> None:
        """Until nobody needs it, or `goes_on` says no. The caller closes the sockets."""
        sockets, loop, stirred = self._sockets, self._sockets.loop, asyncio.Event()
        self._senders, started = sockets.listen(self._router, listen, keys, lambda key: None), loop.time()
        sockets.wake = stirred.set
        sockets.watch(self._router, stirred.set)
        while loop.time() < self._look_again_by(started):
            self._read()
            if not goes_on():
                return
            due = min(self.switch.deliver(loop.time()), self._look_again_by(started))
            stirred.clear()
            alarm = loop.call_at(-math.inf if readable(self._router) else due, stirred.set)
            await stirred.wait()
            alarm.cancel()

    def admit(self, keys: Mapping[str, str]) -> None:
        """While it runs: these keys in place of the earlier ones, also on connections that are open."""
        self._senders.clear()
        self._senders.update((curve_public(key).hex(), id) for id, key in keys.items())

    def _look_again_by(self, started: float) -> float:
        """It ends once this time has passed."""
        return self.switch.ends_at(started)

    def _take(self, sender: str, route: bytes, message: bytes) -> None:
        self.switch.take(sender, route, message, self._sockets.loop.time())

    def _read(self) -> None:
        router, report = self._router, self._sockets.report
        for _ in range(_TURN):
            if not readable(router):
                return
            route, message = router.recv(NOW), router.recv(NOW, False)
            sender, more = self._senders.get(str(message.get(b"User-Id"))), message.more
            while more:
                more = router.recv(NOW, False).more
            try:
                if sender is None:
                    raise Violation("unlisted_key", "it is no longer admitted")
                self._take(sender, route, message.bytes)
            except Violation as violation:
                report.reject(violation.cause, sender, str(violation))

    def _send(self, route: bytes, message: bytes) -> bool:
        try:
            BareSocket.send(self._router, route, _MORE)
        except zmq.ZMQError:  # Its queue is full, or it has hung up and may dial again.
            return False
        BareSocket.send(self._router, message, NOW)
        self._sockets.report.counters["envelopes"] += 1
        return True
