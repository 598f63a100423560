"""One wait for a set of peers: when to ask each again, and when to give it up.

- A peer that gives no sign of life for the patience is *silent*. It gets a tenth more, so that a link
  that returns at the last moment can still be heard.
- A peer that is alive but does not deliver within the round limit is *stalled*.
- A peer that is itself waiting says so, with a hop count: 1 + the largest among those it waits for.
  Each hop buys more time, so along a chain the one next to the culprit gives up first.
- A claimed count is capped by the round. The cap rises strictly along every honest chain, so a liar's
  victim can still claim more than the liar was granted.
- A peer that keeps sending malformed frames in place of its body is *garbage*.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from peerwatt.protocol._link import Link
from peerwatt.protocol._pace import Pace
from peerwatt.protocol._program import LossCause, Reader
from peerwatt.protocol._setup import Patience

GRACE = 0.1
"""A share of the patience."""
HOP_MARGIN = 0.1
"""A share of the round limit."""
STRIKES = 32
"""Malformed frames within one wait that make a peer garbage."""


@dataclass(frozen=True, slots=True)
class Notice:
    """What a peer says when asked for a body that it does not have yet."""

    hops: int = 0
    starting: bool = False
    """The chain ends at a participant that has not been heard from at all."""
    at: int = 0
    """The round that it has reached."""


@dataclass(slots=True)
class Suspense:
    """The state of one overdue peer."""

    since: float
    ask_at: float
    at: int
    asks: int = 0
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
        pace: Pace,
        answerers: frozenset[str] = frozenset(),
        least_hops: int = 0,
    ) -> None:
        self.round = round
        self.missing = missing
        self.started = now
        self.deadline = now + pace.ask_after_s
        self.bodies: dict[str, Any] = {}
        self.frames: dict[str, bytes] = {}
        self.recovered = 0
        self.overdue: dict[str, Suspense] = {}
        self._first_ask = self.deadline
        self._links = links
        self._patience = patience
        self._pace = pace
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
        self._hops = max(self._hops, state.hops)
        self._starting |= notice.starting
        if state.at < notice.at < self.round:
            # The link skips rounds, and the peer has got through another of those in between.
            state.at, state.since = notice.at, now

    def strike(self, peer: str, deliberate: bool, now: float) -> None:
        """Takes note of a rejected frame, and asks again at once unless there have been many."""
        state = self._state(peer)
        state.rejected += 1
        state.strikes += deliberate
        if state.strikes == STRIKES and deliberate:
            state.condemned_at = now + GRACE * self._patience.silence_s
        if state.rejected <= 2 * STRIKES and (deliberate or state.rejected == 1):
            state.ask_at = self.deadline = now

    def hurry(self, now: float) -> None:
        self._first_ask = self.deadline = now

    def review(self, now: float) -> Iterator[tuple[str, LossCause | None]]:
        """The peers to give up, with the cause, and those to ask now, with None."""
        self.deadline = math.inf
        for peer in list(self.missing):
            state, link = self._state(peer), self._links[peer]
            self._starting |= link.heard_at is None
            limit, cause = self._limit(state, link)
            if now >= limit:
                yield peer, cause
                continue
            if now >= state.ask_at:
                state.asks += 1
                state.ask_at = now + self._pause(now, limit)
                yield peer, None
            self.deadline = min(self.deadline, state.ask_at, limit)

    def _state(self, peer: str) -> Suspense:
        if peer not in self.overdue:
            read = self._links[peer].read
            self.overdue[peer] = Suspense(self.started, self._first_ask, read, hops=self._least_hops)
        return self.overdue[peer]

    def _limit(self, state: Suspense, link: Link) -> tuple[float, LossCause]:
        patience = self._patience
        allowed = patience.start_s if link.heard_at is None else patience.silence_s
        quiet_since = max(self.started, link.heard_at or 0.0)
        limits: list[tuple[float, LossCause]] = [
            (quiet_since + allowed + GRACE * patience.silence_s, "silent"),
            (state.condemned_at, "garbage"),
        ]
        if quiet_since > self.started:
            limit = state.since + self._stall_limit(state)
            limits.append((limit, "stalled" if limit - quiet_since < patience.round_s / 2 else "silent"))
        return min(limits)

    def _stall_limit(self, state: Suspense) -> float:
        patience = self._patience
        if not state.hops:
            return patience.round_s
        longest = max(patience.round_s, patience.silence_s, patience.start_s if state.starting else 0.0)
        # Twice over: the peer may sit out a whole limit, and then have a long computation to do.
        return longest * (2 + HOP_MARGIN * state.hops)

    def _pause(self, now: float, limit: float) -> float:
        """Asks thin out as the wait drags on, and thicken again just before the peer is given up."""
        pace = self._pace
        backed_off = max(pace.ask_after_s, (now - self.started) / 4)
        last_call = max((limit - now) / 8, pace.longest_s / 8)
        return min(backed_off, last_call, pace.longest_s)
