"""The bus's routing, without sockets or clocks. It holds nothing that a resend would not replace.

A participant's mail is held until all whom it awaits have posted, so that it wakes once a round. Each link
has its own bounded queue, so a flood or a slow reader loses only the parcels of its own links.
"""

import math
from collections.abc import Callable, Collection, Mapping
from itertools import chain

from peerwatt.protocol._bus.envelopes import (
    MOST_BYTES,
    MOST_PARCELS,
    URGENT,
    Delivery,
    Posting,
    pack_deliveries,
)
from peerwatt.protocol._codec import MAX_FRAME_BYTES
from peerwatt.protocol._program import Violation
from peerwatt.protocol._setup import Patience
from peerwatt.protocol._wait import GRACE, KEPT

_LONGEST_HOLD_S = 1.0  # Longer fills envelopes better, and delays mail.
_RETRY_S = 0.02  # Shorter serves a full queue sooner, and wakes more often.
_LARGEST_BOX = MAX_FRAME_BYTES + 64
_LARGE_BOX = MAX_FRAME_BYTES // 16
"""Fewer are kept of boxes over this size."""


class _Mailbox:
    __slots__ = ("awaited", "due", "hold_s", "life", "mail", "posted", "round", "route")

    def __init__(self, peers: Collection[str]) -> None:
        self.route: bytes | None = None
        self.life: bytes | None = None
        self.mail: dict[str, list[Delivery]] = {}
        self.posted = dict.fromkeys(peers, URGENT)
        """Each peer's latest round."""
        self.awaited: set[str] = set()
        self.round, self.hold_s, self.due = URGENT, 0.0, math.inf


class Switch:
    def __init__(
        self, links: Mapping[str, Collection[str]], patience: Patience, send: Callable[[bytes, bytes], bool]
    ) -> None:
        """`send` takes a route and a message, and says whether there was room for it."""
        self._boxes = {id: _Mailbox(peers) for id, peers in links.items()}
        self._patience, self._send = patience, send
        self._pending: dict[str, _Mailbox] = {}
        self._staying = set(links)
        self._unaccounted = set(links)
        """Those who may yet start: they have not been heard, and no peer of theirs has left."""
        self._heard_at: float | None = None
        self.round = URGENT
        """The latest that anybody has posted."""

    def take(self, sender: str, route: bytes, message: bytes, now: float) -> None:
        """Raises `Violation` for an envelope that is refused."""
        own, boxes, pending = self._boxes[sender], self._boxes, self._pending
        posting = Posting.read(message, len(own.posted))
        if own.life not in (None, posting.life):
            self._send(route, pack_deliveries(None))
            raise Violation("second_copy")
        own.life, own.route, self._heard_at = posting.life, route, now
        self._unaccounted.discard(sender)
        linked = own.posted
        for recipient, round, box in posting.parcels:
            if recipient not in linked or len(box) > _LARGEST_BOX:
                raise Violation("oversized" if recipient in linked else "not_a_peer")
            to = boxes[recipient]
            if sender in to.mail:
                queue = to.mail[sender]
                queue.append((sender, box))
                del queue[: -KEPT if len(box) > _LARGE_BOX else -MOST_PARCELS]
            else:
                to.mail[sender] = [(sender, box)]
                if recipient not in pending:
                    pending[recipient], to.due = to, now + to.hold_s
            if round == URGENT:
                to.due = now
            elif round > to.posted[sender]:
                to.posted[sender] = round
                if round > self.round:
                    self.round = round
            if round >= to.round and sender in to.awaited:
                to.awaited.remove(sender)
                to.due = to.due if to.awaited else now
        self._await(own, posting, now)
        if own.mail:
            pending[sender] = own
        if posting.leaves:
            self._staying.discard(sender)
            self._unaccounted.difference_update(own.posted)

    def _await(self, own: _Mailbox, posting: Posting, now: float) -> None:
        own.round = posting.round
        own.hold_s = min(posting.hold_s, _LONGEST_HOLD_S) if posting.hold_s > 0 else 0.0
        own.awaited = {id for id in posting.awaited if own.posted.get(id, posting.round) < posting.round}
        own.due = min(own.due, now + own.hold_s) if own.awaited else now

    def deliver(self, now: float) -> float:
        """Sends the mail that is due. Returns when more will be."""
        for id, box in [pair for pair in self._pending.items() if pair[1].due <= now]:
            if box.route is not None and not self._empty(box, box.route):
                box.due = now + _RETRY_S
            else:  # With no route, its first envelope makes it pending again.
                del self._pending[id]
                box.due = math.inf
        return min((box.due for box in self._pending.values()), default=math.inf)

    def _empty(self, box: _Mailbox, route: bytes) -> bool:
        mail = box.mail
        while mail:
            senders = list(mail)
            deliveries = list(chain.from_iterable(mail.values()))
            while len(senders) > 1 and sum([len(one) for _, one in deliveries]) > MOST_BYTES:
                senders = senders[: len(senders) // 2]
                deliveries = [one for id in senders for one in mail[id]]
            if not self._send(route, pack_deliveries(deliveries)):
                return False
            for sender in senders:
                del mail[sender]
        return True

    def slowest(self) -> list[str]:
        """Those whom somebody awaits, and who await nobody."""
        awaited = {id for box in self._boxes.values() for id in box.awaited}
        return sorted(id for id in awaited | self._unaccounted if not self._boxes[id].awaited)

    def ends_at(self, started: float) -> float:
        """When nobody can need it any more. Those that are running post several times within the patience."""
        if not self._staying:
            return started
        patience = self._patience
        quiet_s = max(patience.silence_s, patience.round_s if len(self._staying) == len(self._boxes) else 0)
        quiet_s = max(quiet_s, patience.start_s if self._unaccounted else 0)
        return (self._heard_at or started) + quiet_s + 2 * GRACE * patience.silence_s
