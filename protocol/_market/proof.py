"""What the market's proof adds to its messages. docs/protocol.md specifies it."""

from dataclasses import dataclass
from typing import NamedTuple

import msgpack
import numpy as np

from peerwatt.protocol._fields import pack_floats, read, read_floats, read_packed
from peerwatt.protocol._program import Body, Floats, Violation

USUAL_GAP = 1e-3
"""The only one that an agent knows unless it says otherwise in round 0."""
DEPENDENT = -1e25
"""The gain of an agent that cannot do without peers. No other agents' gains outweigh it."""


@dataclass(frozen=True)
class ProofTerms:
    cycle: int
    """The rounds that it takes to agree on prices from which no link could profit."""
    agents: int
    hours: float
    closes: bool
    """Whether the market closes on the proof. Otherwise the proof only measures it."""
    direct: bool
    """Whether every resale could be replaced by a direct trade."""
    gap: float = USUAL_GAP
    """The proven gap at which the market closes."""
    deadline: int | None = None
    """It may close on this round or a later one whatever gap is proven."""

    @property
    def usual(self) -> bool:
        return self.gap == USUAL_GAP and self.deadline is None

    def overdue(self, round: int) -> bool:
        return self.deadline is not None and round >= self.deadline


class Share(NamedTuple):
    """One participant's part of each of the proof's sums, in money."""

    gap: float
    """What it could still gain at the proof's prices, with its stores' modes as they are."""
    modes: float = 0.0
    """What it could gain besides by other modes."""
    gain: float = 0.0
    """What it gains from trading."""
    money: float = 0.0
    """Half of what it pays to peers and gets from them."""

    def packed(self) -> bytes:
        return pack_floats(np.array(self))


def read_share(body: Body) -> Share | None:
    """None if the sender is not ready to close."""
    if not read(body, "share", bytes):
        return None
    share = Share(*read_floats(body, "share", len(Share._fields)).tolist())
    if min(share.gap, share.modes, share.money) < 0:
        raise Violation("shape", "a share is negative")
    return share


class ProofNews(NamedTuple):
    """Goes with an offer. Its arrays stay packed, since all partners' are unpacked together."""

    bounds: bytes
    """[2, intervals]: the highest and the lowest price that the sender may yet be given."""
    resells: bytes
    """A byte for each interval, 1 where it resold in the round before."""
    shares: bytes
    """Rows of a round, an agent's slot and its share, to be passed on. A gap of −1 is a refusal."""
    blind: bool
    """Whether the sender knows of an agent that takes no part in the proof."""
    drift: bytes = b""
    shortage: bytes = b""
    """With no retailer: the highest drift of a price that it has heard of, and rows as in `shares`."""

    @classmethod
    def read(cls, body: Body, intervals: int) -> "ProofNews":
        bounds, resells = read_packed(body, "bounds", 2 * intervals), read(body, "resells", bytes)
        if len(resells) != intervals:
            raise Violation("shape", f"resells does not hold {intervals} bytes")
        return cls(bounds, resells, b"", read(body, "blind", bool)).with_rare(body, intervals)

    def with_rare(self, body: Body, intervals: int) -> "ProofNews":
        """With the fields that a body may leave out."""
        drift = read_packed(body, "drift", intervals) if body.get("drift") else b""
        shares = _rows(body, "shares") if body.get("shares") else b""
        shortage = _rows(body, "shortage") if body.get("shortage") else b""
        return ProofNews(self.bounds, self.resells, shares, self.blind, drift, shortage)


def _rows(body: Body, key: str) -> bytes:
    return read_packed(body, key, len(read(body, key, bytes)) // (8 * ROW) * ROW)


ROW = 2 + len(Share._fields)


def closing_statement(share: Share | None, rounds: int, values: Floats) -> bytes:
    """Signed at the end. An agent's values are its marginal prices, the manager's its prices."""
    statement: bytes = msgpack.packb(
        ["closing", rounds, share.packed() if share else b"", pack_floats(values + 0.0)]
    )
    return statement
