"""What a node remembers of one peer. Both buffers are bounded."""

from collections import deque
from dataclasses import dataclass, field
from typing import TypeAlias

from peerwatt.protocol._codec import NO_ROUND
from peerwatt.protocol._program import Body, LossCause

KEPT = 4
"""Sent frames kept for resending: a program runs at most three bodies ahead of its peer."""
HELD = 16
"""Frames held for rounds that the program has not reached."""


Arrival: TypeAlias = tuple[int, str, Body, bytes]
"""A body's round, kind, content and whole frame."""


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
    answered: tuple[int, float] | None = None
    """The last ask that we answered, and when."""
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
