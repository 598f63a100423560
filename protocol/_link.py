"""What a node remembers of one peer. Both buffers are bounded."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from peerwatt.protocol._codec import NO_ROUND
from peerwatt.protocol._program import Body, LossCause

KEPT = 4
"""Sent frames kept for resending: a program runs at most three bodies ahead of its peer."""
HELD = 16
"""Frames held for rounds that the program has not reached."""


class Arrival(NamedTuple):
    round: int
    kind: str
    body: Body
    frame: bytes


@dataclass(slots=True)
class Link:
    kept: deque[tuple[int, bytes]] = field(default_factory=lambda: deque(maxlen=KEPT))
    held: list[Arrival] = field(default_factory=list)
    sent: int = NO_ROUND
    """The last round for which we sent a body."""
    read: int = NO_ROUND
    """The last round whose body we accepted."""
    wanted: int = NO_ROUND
    """A round that the peer asked for before we had it."""
    heard_at: float | None = None
    ended: bool = False
    """We send no new body on this link, and need none."""
    lost: LossCause | None = None
    final: int | None = None
    """The peer's last round, once it has said that it is gone."""
    knows_ended: bool = False
    """The peer has confirmed that we are gone."""
    last_rejected: int | None = None
    """A hash of the last frame that we rejected."""

    def keep(self, round: int, frame: bytes) -> None:
        if round <= self.sent:
            raise ValueError(f"a body for round {round} cannot follow one for round {self.sent}")
        self.sent = round
        self.kept.append((round, frame))

    def kept_for(self, round: int) -> bytes | None:
        return next((frame for kept, frame in self.kept if kept == round), None)

    def hold(self, arrival: Arrival) -> None:
        """When the buffer is full, the latest round gives way: it can be asked for again."""
        if self.held and any(arrival.frame == other.frame for other in self.held):
            return
        self.held.append(arrival)
        if len(self.held) > HELD:
            self.held.sort(key=lambda other: other.round)
            self.held.pop()

    def release(self, round: int) -> list[Arrival]:
        """The candidates for this round's body, oldest first. Earlier rounds are forgotten."""
        held, self.held = self.held, [arrival for arrival in self.held if arrival.round > round]
        return [arrival for arrival in held if arrival.round == round]
