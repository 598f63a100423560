"""A participant's end of the bus: one socket that dials out, and all of a step's frames in one envelope."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import filterfalse, groupby, repeat
from operator import itemgetter

import zmq

from peerwatt.protocol._bus.envelopes import URGENT, Parcel, Posting, in_envelopes, read_deliveries
from peerwatt.protocol._bus.seals import Seals
from peerwatt.protocol._codec import Codec, is_intact
from peerwatt.protocol._node import Effects, Node
from peerwatt.protocol._program import Violation
from peerwatt.protocol._sockets import NOW, QUEUE, Contact, Dialler, Sockets, readable

_PULSES = 4
"""In each span of the patience."""


def worth_posting(
    frames: Iterable[tuple[str, bytes]], codec: Codec
) -> Iterator[tuple[list[str], int, bytes]]:
    """Each frame, with its recipients and the round that the bus is told.

    Copies in one envelope would arrive together or not at all, so each peer gets only one. That is the
    original if it is there, since a repeat without it tells the peer of a loss.
    """
    recipients: defaultdict[bytes, dict[str, bytes]] = defaultdict(dict)
    for frame, pairs in groupby(frames, itemgetter(1)):
        recipients[frame].update(pairs)
    served: defaultdict[int, set[str]] = defaultdict(set)
    for frame in sorted(recipients, key=codec.is_repeat):
        peers, round = list(recipients[frame]), codec.round_of_body(frame)
        if round is None:
            yield peers, URGENT, frame
        elif not is_intact(frame):
            yield peers, 0, frame  # As a round long past, so that the bus goes on waiting for the body.
        elif peers := list(filterfalse(served[round].__contains__, peers)):
            served[round].update(peers)
            yield peers, round, frame


class BusClient:
    def __init__(
        self, sockets: Sockets, name: str, bus: Contact, patience_s: float, seals: Seals, node: Node
    ) -> None:
        self._sockets, self._name, self._bus, self._patience_s = sockets, name, bus, patience_s
        self._seals, self._node, self._report = seals, node, node.report
        self._told: Posting | None = None
        self._heard = False

    def open(self, wake: Callable[[], None]) -> None:
        self._sockets.wake = wake
        self._line = Dialler(self._sockets, zmq.DEALER, self._name, self._bus, self._patience_s)
        self._pulse = self._sockets.loop.call_later(self._patience_s / _PULSES, self._beat)

    def _beat(self) -> None:
        """A bus that hears nothing ends, and one that was restarted does not know the way to us."""
        self._post(self._told or Posting(self._node.life))
        self._pulse = self._sockets.loop.call_later(self._patience_s / _PULSES, self._beat)

    def receive(self) -> tuple[list[tuple[str, bytes]], bool]:
        frames: list[tuple[str, bytes]] = []
        for _ in range(QUEUE):
            if not readable(self._line.socket):
                return frames, False
            self._heard = True
            try:
                self._unpack(self._line.socket.recv(NOW), frames)
            except Violation as violation:
                self._report.reject(violation.cause, self._name, str(violation))
        return frames, True

    def _unpack(self, message: bytes, frames: list[tuple[str, bytes]]) -> None:
        deliveries, open = read_deliveries(message), self._seals.open
        if deliveries is None:
            self._node.turn_away()
        for sender, box in deliveries or ():
            if (frame := open(sender, box)) is not None:
                frames.append((sender, frame))
            else:  # This is held against nobody, as the bus may have done it.
                self._report.reject("seal", None, f"said to be from {sender!r}")

    def send(self, effects: Effects) -> None:
        node, parcels = self._node, list[Parcel]()
        for peers, posted, frame in worth_posting(effects.frames, node.codec):
            parcels += zip(peers, repeat(posted), self._seals.seal_for(peers, frame))
        round, awaited, hold_s = node.awaits()
        wish = Posting(node.life, (), round, awaited, hold_s) if len(awaited) > 1 else Posting(node.life)
        if parcels or self._told is None or wish.round != self._told.round:
            self._told = wish
            for some in in_envelopes(parcels, len(node.peers)):
                self._post(wish._replace(parcels=some))

    def _post(self, posting: Posting) -> None:
        self._report.counters["envelopes"] += 1
        self._line.send(posting.packed())
        if readable(self._line.socket):  # Sending has used up the signal for that.
            self._sockets.loop.call_soon(self._sockets.wake)

    def nap(self, seconds: float) -> bool:
        """The bus does the waiting."""
        return False

    def troubles(self, unmet: Iterable[str]) -> list[str]:
        silent = f"nothing came from the bus at {self._bus.address}"
        return [self._line.trouble or silent] if list(unmet) and not self._heard else []

    def close(self, *, finished: bool) -> None:
        self._pulse.cancel()
        if finished:
            self._line.send(Posting(self._node.life, leaves=True).packed())
        self._sockets.close([self._line])
