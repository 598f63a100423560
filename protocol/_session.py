"""All of a node's links: it sends bodies, files what arrives, answers asks and ends links.

- The receiver asks for a missing body. The answer is the body, a `wait` notice, or `gone`.
- A rejected frame counts as not received.
- `gone` names the sender's last round, so the receiver reads every body up to it before it gives the
  sender up. Which bodies a program sees therefore does not depend on timing.
- A link serves the first life of its peer that it hears. A second copy is told so, and otherwise ignored.
- A node leaves once each peer has said `gone` too, and so needs no resend.
"""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from peerwatt.protocol._codec import ASK, DATA, GONE, MAX_ROUND, NO_ROUND, RESEND, WAIT, Codec
from peerwatt.protocol._fields import read
from peerwatt.protocol._program import Body, Exchange, Inbox, LossCause, Raw, Reader, Violation
from peerwatt.protocol._record import Reporter
from peerwatt.protocol._setup import Setup
from peerwatt.protocol._wait import MANY, Arrival, Link, Notice, RetryTimer, Wait
from peerwatt.protocol._wire import Wire

_ASKS_PER_PATIENCE = 16  # More outlast heavier loss, and add traffic while a peer is merely slow.
_PARTING_COPIES = 20  # More spare a peer from waiting out its patience, and add traffic.
_UNUSUAL_S = 5.0
"""A wait this long is logged, however patient we are."""
_BODIES = (DATA, RESEND)
_ACCIDENTS = ("checksum", "truncated")
"""Causes that a bad link can explain, unless the very same bytes keep coming."""

Readings: TypeAlias = dict[bytes, tuple[Reader, int, Any]]
"""By frame: a reader, the round, and what that reader made of the body."""


class Session:
    def __init__(self, setup: Setup, wire: Wire, report: Reporter, life: bytes) -> None:
        self.links = {peer: Link() for peer in setup.part.peers}
        self.wait: Wait | None = None
        self.round = 0
        self.superseded = False
        """Whether the peers deal with another copy of us."""
        self.codec, self._life = Codec(setup.run_id, setup.part.id, life), life
        self._patience = setup.patience
        self._timer = RetryTimer(setup.patience.silence_s / _ASKS_PER_PATIENCE)
        self._wire = wire
        self._report = report
        self._closing = False
        self._pretence: Notice | None = None
        self._announce_at = 0.0

    @property
    def nap_s(self) -> float:
        return self._timer.nap_s if self.wait and len(self.wait.missing) >= MANY else 0.0

    @property
    def hold_s(self) -> float:
        """For this long a bus may hold frames back, without our asking for them."""
        return self._timer.ask_after_s / 2

    # The program's steps

    def send(self, exchange: Exchange, *, transmit: bool = True) -> None:
        self.round = round = exchange.round
        frames: dict[int, tuple[int, bytes]] = {}
        posted = []
        for peer, body in exchange.send.items():
            link = self.links[peer]
            if link.ended:
                continue
            if round <= link.sent:
                raise ValueError(f"a body for round {round} cannot follow one for round {link.sent}")
            if (kept := frames.get(id(body))) is None:
                frame = body.frame if isinstance(body, Raw) else self.codec.encode(DATA, round, body)
                kept = frames[id(body)] = round, frame
            link.sent = round
            link.kept.append(kept)
            posted.append((peer, kept[1]))
        if transmit:
            self._wire.post_all(posted)
            self._send_spares(round, posted)

    def _send_spares(self, round: int, posted: list[tuple[str, bytes]]) -> None:
        spare, asked = self._timer.spare_copies(len(posted)), self._timer.copies - 1
        if not (spare or asked):
            return
        again = {frame: self.codec.as_resend(round, frame) for frame in {frame for _, frame in posted}}
        repeats = [(peer, again[frame]) for peer, frame in posted]
        wanted = [pair for pair in repeats if self.links[pair[0]].wanted == round] if asked > spare else []
        repeats = repeats * spare + wanted * (asked - spare)
        self._report.counters["resent"] += len(repeats)
        self._wire.post_all(repeats)

    def expect(self, exchange: Exchange, now: float) -> Wait:
        round = exchange.round
        wait = self._begin(round, dict(exchange.expect), now, exchange.answerers)
        for peer in exchange.expect:
            link = self.links[peer]
            if round <= link.read:
                raise ValueError(f"round {round} from {peer!r} cannot be read after round {link.read}")
            if link.ended or (link.final is not None and link.final < round):
                self._lose(wait, peer, "gone")
            elif link.held:
                for arrival in link.release(round):
                    if peer in wait.missing:
                        self._accept(wait, peer, arrival, now)
                    else:
                        self._discard(link, round, arrival[1])
        return wait

    def collect(self, exchange: Exchange, wait: Wait, now: float) -> Inbox:
        """Ends a wait in which nobody is missing any more."""
        self.wait = None
        self._timer.learn(wait, now)
        bodies = {peer: wait.bodies[peer] for peer in exchange.expect if peer in wait.bodies}
        if len(bodies) == len(exchange.expect):
            return Inbox(bodies, {})
        lost = {peer: self.links[peer].lost or "gone" for peer in exchange.expect if peer not in bodies}
        return Inbox(bodies, lost)

    def recall(self, exchange: Exchange, frames: Mapping[str, bytes], lost: Mapping[str, LossCause]) -> Inbox:
        """The inbox that this exchange had before a restart."""
        bodies = {}
        for peer, reader in exchange.expect.items():
            link = self.links[peer]
            if peer in lost:
                link.ended, link.lost = True, lost[peer]
            else:
                body = self.codec.decode(peer, frames[peer])[2]
                link.life = body.get("life")
                bodies[peer] = reader(body)
                link.read, link.heard_at = exchange.round, link.heard_at or 0.0
        return Inbox(bodies, dict(lost))

    def drop(self, peers: Iterable[str]) -> None:
        for peer in peers:
            if not self.links[peer].ended:
                self._end(peer)

    def stall(self, hops: int, now: float) -> Wait:
        """Waits for a body that never comes, and with more patience than any peer has with us."""
        self._pretence = Notice(hops, at=self.round)
        peers: dict[str, Reader] = {peer: dict for peer in self._needing_us() if not self.links[peer].ended}
        return self._begin(MAX_ROUND, peers, now, least_hops=min(hops, 2 * self.round + 5) + 2)

    def close(self, now: float) -> Wait:
        self._closing = True
        self.drop(self.links)
        return self._begin(self.round + 1, dict.fromkeys(self._needing_us(), dict), now)

    def leave(self) -> None:
        """Nothing confirms the last frame, so on a lossy network it is sent many times over."""
        self.wait = None
        for peer, link in self.links.items():
            if self._timer.lossy and link.final is not None and not link.knows_ended:
                self._say_gone(peer, _PARTING_COPIES)

    # Frames and time

    def receive(
        self, frames: Iterable[tuple[str, bytes]], now: float, readings: Readings | None = None
    ) -> None:
        """Nearly all frames are sound first copies of awaited bodies, and are taken in this one loop.

        Nodes in one process may share their `readings` of frames that no fault has touched.
        """
        if (wait := self.wait) is None:
            for peer, frame in frames:
                self._examine(peer, frame, now)
            return
        links, missing, round = self.links, wait.missing, wait.round
        body_of = self.codec.usual_body(round)
        for peer, frame in frames:
            if (reader := missing.get(peer)) is None or (link := links[peer]).heard_at is None:
                self._examine(peer, frame, now)
                continue
            if readings and (known := readings.get(frame)) and known[0] is reader and known[1] == round:
                value = known[2]
            else:
                try:
                    value = reader(body_of(peer, frame, link.life))
                except Exception:  # A reader has no side effects, so it may be tried again.
                    self._examine(peer, frame, now)
                    continue
                if readings is not None:
                    readings[frame] = reader, round, value
            wait.accept(peer, value, frame, False, now)
            link.read, link.heard_at, self.superseded = round, now, False

    def _examine(self, peer: str, frame: bytes, now: float) -> None:
        link = self.links.get(peer)
        if link is None:
            self._report.reject("not_a_peer", peer)
            return
        try:
            kind, round, body = self.codec.decode(peer, frame)
            wait, life = self.wait, body.get("life")
            if life != link.life:
                if link.life is not None:
                    self._refuse(peer, life)
                    return
                link.life = life
            if kind not in _BODIES:
                self._on_control(peer, kind, round, body, now)
            elif wait is not None and wait.round == round and peer in wait.missing:
                self._accept(wait, peer, (round, kind, body, frame), now)
            elif round > link.read and not link.ended:
                link.hold((round, kind, body, frame))
            else:
                self._discard(link, round, kind)
        except Violation as violation:
            self._reject(peer, frame, violation, now)
        else:
            if link.heard_at is None:
                link.met_at = now
            link.heard_at = now

    def review(self, wait: Wait, now: float) -> None:
        """Asks again, and gives up those whose time is over."""
        for peer, cause, copies in wait.review(now):
            if self._closing and cause:
                del wait.missing[peer]
            elif self._closing:
                self._say_gone(peer, copies)
            elif cause:
                self._lose(wait, peer, cause)
            else:
                self._ask(peer, wait.round, copies)
        if wait.missing and now >= self._announce_at and not self._closing and not self._pretence:
            waited = now - wait.started
            self._announce_at = now + self._patience.silence_s / 4
            self._report.log(
                "waiting", round=wait.round, awaited=list(wait.missing), seconds=round(waited, 1)
            )

    def _on_control(self, peer: str, kind: str, round: int, body: Body, now: float) -> None:
        if kind == ASK:
            self._on_ask(peer, self.links[peer], round, now, back="back" in body)
        elif "refuses" in body:
            if body["refuses"] == self._life:
                self.refused_by(peer)
        elif kind == WAIT:
            self._on_notice(peer, body, now)
        else:
            self._on_gone(peer, self.links[peer], round, body.get("heard") is True)

    def _refuse(self, peer: str, life: object) -> None:
        self._report.reject("second_copy", peer)
        notice = {**Notice(at=self.round)._asdict(), "refuses": life if type(life) is bytes else b""}
        self._wire.post(peer, self.codec.encode(WAIT, self.round, notice))

    def refused_by(self, peer: str) -> None:
        link = self.links[peer]
        link.refuses, link.final, link.knows_ended = True, link.read, True
        # One peer's word must not be enough, where others have dealt with us.
        self.superseded = all(other.refuses or other.read == NO_ROUND for other in self.links.values())
        if self.wait and peer in self.wait.missing:
            self._lose(self.wait, peer, "gone")

    def _on_ask(self, peer: str, link: Link, round: int, now: float, *, back: bool) -> None:
        if link.answered == (round, now):
            return  # Copies of one ask arrive together.
        link.answered = (round, now)
        if (frame := link.kept_for(round)) is not None:
            self._repeat(peer, self.codec.as_resend(round, frame), self._timer.copies)
        elif link.ended:
            self._say_gone(peer)
        else:
            link.wanted = round
            self._say_waiting(peer, round)
            # It may be waiting for our answer to a body that never reached us.
            if (wait := self.wait) and peer in wait.missing and not (back or self._closing or self._pretence):
                self._ask(peer, wait.round, self._timer.copies, {"back": True})

    def _on_notice(self, peer: str, body: Body, now: float) -> None:
        notice = Notice(read(body, "hops", int), read(body, "starting", bool), read(body, "at", int))
        if self.wait and peer in self.wait.missing:
            self.wait.note(peer, notice, now)

    def _on_gone(self, peer: str, link: Link, last: int, heard: bool) -> None:
        link.final = last if link.final is None else link.final
        link.knows_ended |= heard and link.ended
        wait = self.wait
        if wait and peer in wait.missing and self._closing:
            del wait.missing[peer]
        if wait and peer in wait.missing and link.final < wait.round:
            self._lose(wait, peer, "gone")
        elif not link.ended and link.read >= link.final and not (wait and peer in wait.bodies):
            # Its last body is in our journal, so even a restart will not need it again.
            self._end(peer)
        elif not link.ended:
            self._say_waiting(peer, last)
        elif not heard:
            self._say_gone(peer)

    def _accept(self, wait: Wait, peer: str, arrival: Arrival, now: float) -> None:
        round, kind, body, frame = arrival
        try:
            value = wait.missing[peer](body)
        except Exception as error:
            violation = error if isinstance(error, Violation) else Violation("shape", repr(error))
            self._reject(peer, frame, violation, now)
            return
        wait.accept(peer, value, frame, kind == RESEND, now)
        link, self.superseded = self.links[peer], False
        link.read = round
        if kind == RESEND:
            link.repeated = round

    def _discard(self, link: Link, round: int, kind: str) -> None:
        """A further copy of a body that we have."""
        if kind == DATA and round == link.repeated:
            link.repeated = NO_ROUND
            self._timer.overtaken += 1

    def _reject(self, peer: str, frame: bytes, violation: Violation, now: float) -> None:
        self._report.reject(violation.cause, peer, str(violation))
        link, fingerprint = self.links[peer], hash(frame)
        repeated, link.last_rejected = link.last_rejected == fingerprint, fingerprint
        wait, deliberate = self.wait, repeated or violation.cause not in _ACCIDENTS
        awaited = wait is not None and peer in wait.missing and violation.cause != "earlier_run"
        if wait and awaited and wait.strike(peer, deliberate, now) and not self._closing:
            self._ask(peer, wait.round, 1)

    # Helpers

    def _needing_us(self) -> list[str]:
        return [peer for peer, link in self.links.items() if link.final is None and link.lost is None]

    def _begin(
        self,
        round: int,
        missing: dict[str, Reader],
        now: float,
        answerers: frozenset[str] = frozenset(),
        least_hops: int = 0,
    ) -> Wait:
        self.wait = Wait(round, missing, now, self.links, self._patience, self._timer, answerers, least_hops)
        self._announce_at = now + min(self._patience.silence_s / 4, _UNUSUAL_S)
        return self.wait

    def _lose(self, wait: Wait, peer: str, cause: LossCause) -> None:
        del wait.missing[peer]
        link = self.links[peer]
        if link.lost is None and (link.final is not None or not link.ended):
            link.lost = cause
            # A peer that says goodbye has usually just finished, which is no cause for alarm.
            self._report.log(
                "parted" if cause == "gone" else "lost", peer=peer, cause=cause, round=self.round
            )
        self.drop((peer,))

    def _end(self, peer: str) -> None:
        link = self.links[peer]
        link.ended = True
        link.held.clear()
        self._say_gone(peer, self._timer.copies)

    def _say_gone(self, peer: str, copies: int = 1) -> None:
        link = self.links[peer]
        self._post(peer, self.codec.encode(GONE, link.sent, {"heard": link.final is not None}), copies)

    def _say_waiting(self, peer: str, round: int) -> None:
        wait = self.wait
        notice = wait.notice() if wait and wait.missing and wait.round <= round else Notice(at=self.round)
        self._wire.post(peer, self.codec.encode(WAIT, round, (self._pretence or notice)._asdict()))

    def _ask(self, peer: str, round: int, copies: int, body: Body | None = None) -> None:
        self._report.counters["asked"] += copies
        self._post(peer, self.codec.encode(ASK, round, body or {}), copies)

    def _repeat(self, peer: str, frame: bytes, copies: int) -> None:
        self._report.counters["resent"] += copies
        self._post(peer, frame, copies)

    def _post(self, peer: str, frame: bytes, copies: int) -> None:
        self._wire.post_all([(peer, frame)] * copies)
