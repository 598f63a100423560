"""One wait for a set of peers: when to ask each again, and when to give it up.

- A peer that gives no sign of life for the patience is *silent*. It gets a tenth more, so that a link
  that returns at the last moment can still be heard.
- A peer that is alive but does not deliver within the round limit is *stalled*. One that starts late gets
  a whole limit from its first sign of life.
- A peer that is itself waiting says so, with a hop count: 1 + the largest among those it waits for.
  Each hop buys more time, so along a chain the one next to the culprit gives up first.
- A claimed count is capped by the round. The cap rises strictly along every honest chain, so a liar's
  victim can still claim more than the liar was granted.
- With h hops above 0, the limit is 2 + h/10 times the larger of the round limit and the patience, and of the
  start patience if the peer has said `starting`.
- On a link that skips rounds, the limit starts afresh each time that the peer's `at` rises to another of the
  skipped rounds. The order of giving up is guaranteed only for links that carry a body in every round.
- A peer that keeps sending malformed frames in place of its body is *garbage*.
"""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from peerwatt.protocol._codec import NO_ROUND
from peerwatt.protocol._program import Body, LossCause, Reader
from peerwatt.protocol._setup import Patience

KEPT = 4
"""Sent frames kept for resending: a program runs at most three bodies ahead of its peer."""
HELD = 16
"""Frames held for rounds that the program has not reached."""


Arrival: TypeAlias = tuple[int, str, Body, bytes]
"""A body's round, kind, content and whole frame."""
_SHORTEST_S = 0.002  # Of the timer. Shorter recovers a loss sooner, and asks needlessly more often.
_STEEP = 0.3  # The timer's fall at the first losses. Lower recovers sooner, and overshoots further.
_MEMORY = 200
"""The loss estimate spans about this many bodies. More make it steadier, and slower to follow."""
_NOTICEABLE = 0.005  # The loss that counts as lossy. Lower reacts to less, with more traffic.
_RISK = 0.05
"""The chance that all copies of a frame are lost. Lower waits less, and sends more."""
_MOST_COPIES = 6  # More outlast heavier loss, and add to congestion.
_SPARE_FRAMES = 200  # Unasked repeats in a round, with the same trade-off.
MANY = 4  # Missing bodies from which a node naps. Fewer save wake-ups, and add delay.
_NAPS_A_WAIT = 4  # More add less delay, and wake more often.
_ASKS_A_WAIT = 4  # On a lossy network. More recover sooner, and add traffic.
_NEWEST = 0.3  # The last wait's weight in the usual one. Higher follows faster, and is noisier.
_LONGEST_NAP_S = 0.05  # Longer saves wake-ups, and adds delay.
GRACE = 0.1
"""A share of the patience."""
HOP_MARGIN = 0.1
"""A share of the round limit."""
STRIKES = 32
"""Malformed frames within one wait that make a peer garbage."""
_BACK_OFF = 1.5  # Higher spares a slow peer, and recovers a late loss more slowly.
_EXCUSE = 3  # Timer spans without an ask after a notice, with the same trade-off.
_PLAIN_ASKS = 3  # Before an extra copy is sent. Fewer recover sooner, and add traffic.
_LAST_CALL = 16  # More asks just before the limit lose fewer live peers, and add traffic.


@dataclass(slots=True)
class Link:
    """What a node remembers of one peer. Both buffers are bounded."""

    kept: deque[tuple[int, bytes]] = field(default_factory=lambda: deque(maxlen=KEPT))
    held: list[Arrival] = field(default_factory=list)
    sent: int = NO_ROUND
    """The last round for which we sent a body."""
    read: int = NO_ROUND
    """The last round whose body we accepted."""
    repeated: int = NO_ROUND
    """The last round whose body came as a repeat, until its first copy turns up after all."""
    wanted: int = NO_ROUND
    """A round that the peer asked for before we had it."""
    answered: tuple[int, float] | None = None
    """The last ask that we answered, and when."""
    heard_at: float | None = None
    met_at: float = 0.0
    """When we first heard from it."""
    ended: bool = False
    """We send no new body on this link, and need none."""
    lost: LossCause | None = None
    final: int | None = None
    """The peer's last round, once it has said that it is gone."""
    knows_ended: bool = False
    """The peer has confirmed that we are gone."""
    life: object = None
    """The first that its frames have named. Another life is a second copy of the peer."""
    refuses: bool = False
    """The peer deals with another copy of us."""
    last_rejected: int | None = None
    """A hash of the last frame that we rejected."""

    def kept_for(self, round: int) -> bytes | None:
        return next((frame for kept, frame in self.kept if kept == round), None)

    def hold(self, arrival: Arrival) -> None:
        """When the buffer is full, the latest round gives way: it can be asked for again."""
        if self.held and any(arrival[-1] == frame for *_, frame in self.held):
            return
        self.held.append(arrival)
        if len(self.held) > HELD:
            self.held.sort(key=lambda other: other[0])
            self.held.pop()

    def release(self, round: int) -> list[Arrival]:
        """The candidates for this round's body, oldest first. Earlier rounds are forgotten."""
        held, self.held = self.held, []
        if len(held) == 1 and held[0][0] == round:
            return held
        self.held = [arrival for arrival in held if arrival[0] > round]
        return [arrival for arrival in held if arrival[0] == round]


class RetryTimer:
    """How soon, and in how many copies, a node asks for what is missing.

    A node asks once no body has come for a while. A resent body is marked as such, so it learns whether the
    ask was needed. The timer shrinks while most asks are, and grows while most are not. On a clean network
    it stays long, and almost nothing is asked. On a lossy one it is the usual wait while spare copies make
    up for the loss. Once they do not, it is at most a share of that, since those who wait for a third party's
    loss would otherwise drive it up.
    """

    def __init__(self, longest_s: float) -> None:
        self.longest_s = longest_s
        self.ask_after_s = longest_s / 2
        self.copies = 1
        self.nap_s = 0.0
        """How long frames may pile up while many are missing. Waking for each costs more than reading it."""
        self.overtaken = 0
        """First copies that came after their repeats. Counted as lost, they would call for more repeats."""
        self._overshot = False
        """The timer falls steeply until it has once been too short."""
        self._usual_s = 0.0
        """How long a wait takes."""
        self._needed = 1.0
        """The share of recent waits in which asking was of use."""
        self._bodies = self._recovered = self._loss = 0.0

    @property
    def lossy(self) -> bool:
        return self._recovered > _NOTICEABLE * self._bodies

    def spare_copies(self, bodies: int) -> int:
        """On a lossy network, a few bodies are cheaper to repeat at once than to wait and be asked for.

        One that is lost holds up the round, so the risk is that of losing any of them.
        """
        if not (bodies and self.lossy):
            return 0
        return min(_copies(self._loss, _RISK**2 / bodies) - 1, _SPARE_FRAMES // bodies)

    def hasten(self, wait: "Wait") -> None:
        """An ask has brought a body. At the first losses, the rest of that wait should gain from it too."""
        if not self.lossy:
            self.ask_after_s = max(self.ask_after_s * _STEEP, _SHORTEST_S)
            self.copies = _copies(wait.recovered / (len(wait.bodies) + 1), _RISK)

    def learn(self, wait: "Wait", now: float) -> None:
        bodies, seconds = len(wait.bodies), now - wait.started
        recovered = max(wait.answered - self.overtaken, 0)
        needless = wait.needless_asks(recovered)
        if recovered > needless:
            self.ask_after_s = max(self.ask_after_s * (0.85 if self._overshot else _STEEP), _SHORTEST_S)
        elif needless > recovered:
            self._overshot |= self.ask_after_s < self.longest_s / 8
            self.ask_after_s = min(self.ask_after_s * 1.25, self.longest_s)
        if bodies:
            self._usual_s += (seconds - self._usual_s) * max(_NEWEST, not self._usual_s)
            self._needed += ((recovered > needless) - self._needed) * _NEWEST
        if self.lossy:
            soon = min(self.ask_after_s, self._usual_s / _ASKS_A_WAIT)
            chosen = soon if self._needed > _NEWEST else min(self._usual_s, self.longest_s / 2)
            self.ask_after_s = max(chosen, _SHORTEST_S)
        if bodies >= MANY:
            self.nap_s = min((self.nap_s + seconds / _NAPS_A_WAIT) / 2, _LONGEST_NAP_S, self.ask_after_s / 2)
        fade = math.exp(-bodies / _MEMORY)
        self._bodies = self._bodies * fade + bodies
        self._recovered = max(self._recovered * fade + wait.recovered - self.overtaken, 0.0)
        self.overtaken = 0
        self._loss = self._recovered / (self._bodies + 1)
        self.copies = _copies(self._loss, _RISK)


def _copies(loss: float, risk: float) -> int:
    return 1 if loss <= risk else min(math.ceil(math.log(risk, loss)), _MOST_COPIES)


class Notice(NamedTuple):
    """What a peer says when asked for a body that it does not have yet."""

    hops: int = 0
    starting: bool = False
    """The chain ends at a participant that has not been heard from at all."""
    at: int = 0
    """The round that it has reached."""


@dataclass(slots=True)
class Overdue:
    """The state of one overdue peer."""

    since: float
    at: int
    asks: int = 0
    excused_until: float = 0.0
    """It knows what we want, and will send it in several copies."""
    hops: int = 0
    starting: bool = False
    rejected: int = 0
    strikes: int = 0
    condemned_at: float = math.inf


class Wait:
    def __init__(
        self,
        round: int,
        missing: dict[str, Reader],
        now: float,
        links: Mapping[str, Link],
        patience: Patience,
        timer: RetryTimer,
        answerers: frozenset[str] = frozenset(),
        least_hops: int = 0,
    ) -> None:
        self.round = round
        self.missing = missing
        self.started = now
        self.deadline = now + timer.ask_after_s
        self.bodies: dict[str, Any] = {}
        self.frames: dict[str, bytes] = {}
        self.recovered = self.answered = 0
        """The bodies that came only as repeats, and those of them that we had asked for."""
        self.overdue: dict[str, Overdue] = {}
        self._pause_s = timer.ask_after_s
        self._latest = now + 2 * timer.longest_s
        self._reviewed = self._progressed = self._hastened = now
        self._links = links
        self._patience = patience
        self._timer = timer
        self._answerers = answerers
        self._least_hops = least_hops
        self._hops = 0
        self._starting = False

    def notice(self) -> Notice:
        """What we tell those who wait for us."""
        return Notice(self._hops + 1, self._starting, self.round)

    def note(self, peer: str, notice: Notice, now: float) -> None:
        state = self._state(peer)
        cap = 2 * self.round + 2 + (peer in self._answerers)
        state.hops = max(state.hops, min(notice.hops, cap))
        state.starting |= notice.starting
        state.excused_until = now + min(_EXCUSE * self._timer.ask_after_s, self._timer.longest_s / 8)
        self._hops = max(self._hops, state.hops)
        self._starting |= notice.starting
        if state.at < notice.at < self.round:
            # The link skips rounds, and the peer has got through another of those in between.
            state.at, state.since = notice.at, now

    def accept(self, peer: str, value: Any, frame: bytes, resent: bool, now: float) -> None:
        """While bodies keep coming, the missing ones are probably on their way, so asking is put off."""
        del self.missing[peer]
        self.bodies[peer] = value
        self.frames[peer] = frame
        if resent:
            self.recovered += 1
            if peer in self.overdue and self.overdue[peer].asks:
                self.answered += 1
                if self._hastened != self._reviewed:  # Once for each batch of asks.
                    self._hastened, self._progressed = self._reviewed, math.nan
                    self._timer.hasten(self)
        if now != self._progressed:
            self._progressed, self._pause_s = now, self._timer.ask_after_s
            self.deadline = min(now + self._pause_s, self._latest)

    def strike(self, peer: str, deliberate: bool, now: float) -> bool:
        """Takes note of a rejected frame. Returns whether to ask again at once."""
        state = self._state(peer)
        state.strikes += deliberate
        state.rejected += 1
        if deliberate and state.strikes == STRIKES:
            state.condemned_at = now + GRACE * self._patience.silence_s
        return state.strikes <= STRIKES and (deliberate or state.rejected == 1)

    def review(self, now: float) -> Iterator[tuple[str, LossCause | None, int]]:
        """Each missing peer, with the cause to give it up or else the number of asks to send it.

        Asks thin out as the wait drags on. They thicken again just before a peer is given up, but not for
        one that is merely slow on a clean network: it may be a hub that hundreds are waiting for.
        """
        timer, nearest, soonest = self._timer, math.inf, math.inf
        for peer in list(self.missing):
            state, link = self._state(peer), self._links[peer]
            self._starting |= link.heard_at is None
            limit, cause = self._limit(state, link)
            if now >= limit:
                yield peer, cause, 0
                continue
            if cause == "silent" or timer.lossy:
                nearest = min(nearest, limit)
            soonest = min(soonest, limit)
            if now < state.excused_until:
                continue
            state.asks += 1
            unanswered = state.asks > _PLAIN_ASKS and (link.heard_at or 0.0) < self._reviewed
            yield peer, None, timer.copies + unanswered
        self._pause_s = min(self._pause_s * _BACK_OFF, timer.longest_s)
        last_call = max((nearest - now) / _LAST_CALL, timer.longest_s / _LAST_CALL / 2)
        self._reviewed, self._latest = now, min(now + 2 * timer.longest_s, now + last_call, soonest)
        self.deadline = min(now + self._pause_s, self._latest)

    def needless_asks(self, useful: int) -> float:
        """A peer that was itself waiting says little of our timer, so asking it counts for little."""
        asks = sum(min(state.asks, 1) / 2 if state.hops else state.asks for state in self.overdue.values())
        return max(asks - useful, 0)

    def _state(self, peer: str) -> Overdue:
        if peer not in self.overdue:
            read = self._links[peer].read
            self.overdue[peer] = Overdue(self.started, read, hops=self._least_hops)
        return self.overdue[peer]

    def _limit(self, state: Overdue, link: Link) -> tuple[float, LossCause]:
        patience = self._patience
        allowed = patience.start_s if link.heard_at is None else patience.silence_s
        quiet_since = max(self.started, link.heard_at or 0.0)
        limits: list[tuple[float, LossCause]] = [
            (quiet_since + allowed + GRACE * patience.silence_s, "silent"),
            (state.condemned_at, "garbage"),
        ]
        if quiet_since > self.started:
            limit = max(state.since + self._stall_limit(state), link.met_at + patience.round_s)
            limits.append((limit, "stalled" if limit - quiet_since < patience.round_s / 2 else "silent"))
        return min(limits)

    def _stall_limit(self, state: Overdue) -> float:
        patience = self._patience
        if not state.hops:
            return patience.round_s
        longest = max(patience.round_s, patience.silence_s, patience.start_s if state.starting else 0.0)
        # Twice over: the peer may sit out a whole limit, and then have a long computation to do.
        return longest * (2 + HOP_MARGIN * state.hops)
