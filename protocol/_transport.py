"""How a node's frames travel, and the direct way: one bound PULL a process and one PUSH a peer."""

from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

import zmq

from peerwatt.protocol._node import Effects
from peerwatt.protocol._sockets import BATCH, NOW, QUEUE, Contact, Dialler, Sockets


class Transport(Protocol):
    def open(self, wake: Callable[[], None]) -> None:
        """Calls `wake` when there may be frames or events."""

    def receive(self) -> tuple[list[tuple[str, bytes]], bool]:
        """A batch of frames with their senders, and whether more are waiting."""

    def send(self, effects: Effects) -> None: ...

    def nap(self, seconds: float) -> bool:
        """Stops calling `wake` for arriving frames, if it is worth it for so long. Says whether it did."""

    def troubles(self, unmet: Iterable[str]) -> list[str]:
        """What is known of why these peers were never heard."""

    def close(self, *, finished: bool) -> None: ...


_SHORTEST_NAP_S = 0.001  # A shorter one costs more than it saves.


class Mesh:
    def __init__(
        self,
        sockets: Sockets,
        listen: str,
        contacts: Mapping[str, Contact],
        patience_s: float,
        owner_of: Callable[[bytes], str | None],
    ) -> None:
        self._sockets, self._listen, self._contacts = sockets, listen, contacts
        self._patience_s, self._owner_of = patience_s, owner_of
        self._pull = sockets.new(zmq.PULL)
        self._pull.rcvhwm = QUEUE
        self._lines: dict[str, Dialler] = {}

    def open(self, wake: Callable[[], None]) -> None:
        sockets, keys = self._sockets, {peer: one.public_key for peer, one in self._contacts.items()}
        sockets.wake = wake
        self._senders = sockets.listen(self._pull, self._listen, keys, self._owner_of)
        for peer, contact in self._contacts.items():
            self._lines[peer] = Dialler(sockets, zmq.PUSH, peer, contact, self._patience_s)
        self.nap(0.0)

    def receive(self) -> tuple[list[tuple[str, bytes]], bool]:
        frames = []
        receive, senders = self._pull.recv, self._senders
        try:
            for _ in range(BATCH):
                message = receive(NOW, False)
                frames.append((senders[message.get(b"User-Id")], message.bytes))
        except zmq.Again:
            return frames, False
        return frames, True

    def send(self, effects: Effects) -> None:
        for peer, frame in effects.frames:
            self._lines[peer].send(frame)

    def nap(self, seconds: float) -> bool:
        napping = seconds >= _SHORTEST_NAP_S
        self._sockets.watch(self._pull, None if napping else self._sockets.wake)
        return napping

    def troubles(self, unmet: Iterable[str]) -> list[str]:
        return [self._lines[peer].trouble for peer in unmet if self._lines[peer].trouble]

    def close(self, *, finished: bool) -> None:
        self._sockets.close(self._lines.values())
