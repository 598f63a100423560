"""What goes along a tie-line, and what is signed. These messages are public.

Each round a party sends each neighbour either an offer or its signature on the terms last agreed. Under
`hierarchical`, the end that is further from the operator reads its neighbour's body before it sends its own.

- `values` are 5·T floats in per unit: T each of P, Q, the squared voltages at the from and to ends, and the
  squared current. Their `signature` is on `offer_statement`.
- `closing` is a signature on `terms_statement`, whose terms are the signed columns of ties.csv. A tie-line is
  final once both its ends send it in the same round.
- `commit`, `sign` and `tally` are objections to committing, to signing and to ending the present trial. Each
  is a little-endian integer of `reach` bits, where `reach` is in the party's `data`. Bit n is set if anybody
  is known to have objected n rounds ago.
- A party that hears a higher `cuts` starts again from the relaxed stage.
- A party that makes no trials leaves out the keys of `Trials`. A `resume` of 0 names no round.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from peerwatt.protocol._fields import pack_floats, read, read_floats
from peerwatt.protocol._program import Body, Floats, Notary, Violation

MOST_TRIALS = 100


class Tally(NamedTuple):
    """What a party tells all others after a trial. Its costs count from a zero of its own."""

    cuts: int
    trial: int
    party: int
    choice: int
    """Which of its commitments it held, or −1 if it was relaxed."""
    cost: float
    """With its payments for the tie-lines. Infinite if it could not keep to the trial."""
    turnover: float
    """Roughly its own cost. With the next, it gives the gap a scale."""
    paid: float
    table: Floats
    """[commitments, trials]: the least that each would cost it at each trial's prices."""

    def packed(self) -> list[object]:
        return [*self[:-1], pack_floats(self.table)]

    @classmethod
    def read(cls, packed: object) -> Self:
        kinds = [int, int, int, int, float, float, float, bytes]
        if not isinstance(packed, list | tuple) or list(map(type, packed)) != kinds:
            raise Violation("shape", "a tally does not have its eight fields")
        cuts, trial, party, choice, cost, turnover, paid, table = packed
        rows = len(table) // (8 * (trial + 1)) if 0 <= trial < MOST_TRIALS else 0
        if not (rows and -1 <= choice < rows and cost > -math.inf and math.isfinite(turnover + paid)):
            raise Violation("shape", "a tally is out of range")
        values = read_floats({"table": table}, "table", rows * (trial + 1)).reshape(rows, -1)
        return cls(cuts, trial, party, choice, cost, turnover, paid, values)


@dataclass(frozen=True)
class Trials:
    unready_to_tally: bytes
    tallies: Sequence[Tally]
    """Those that the sender has just learned."""
    resume: int
    """If both ends name the same earlier round, their tie-line goes back to where it stood then."""
    off: bool
    """Whether some party is known to make no trials, so that nobody does."""

    def body(self) -> Body:
        tallies = [tally.packed() for tally in self.tallies]
        return {"tally": self.unready_to_tally, "tallies": tallies, "resume": self.resume, "off": self.off}

    @classmethod
    def read(cls, body: Body) -> Self:
        tallies = [Tally.read(one) for one in read(body, "tallies", list)]
        return cls(read(body, "tally", bytes), tallies, read(body, "resume", int), read(body, "off", bool))


@dataclass(frozen=True)
class News:
    """What spreads from party to party with the bodies, in place of a coordinator."""

    unready_to_commit: bytes
    unready_to_sign: bytes
    cuts: int
    """Rises whenever a tie-line is cut anywhere."""
    trials: Trials | None = None


@dataclass(frozen=True)
class Offer:
    values: Floats
    """[5, intervals]"""
    changed: bool
    """Whether the sender's own problem has changed since its last offer."""
    signature: bytes


@dataclass(frozen=True)
class Message:
    news: News
    offer: Offer | None
    closing: bytes | None
    """The sender's signature on the terms, if it makes no offer."""

    def body(self) -> Body:
        body = {
            "commit": self.news.unready_to_commit,
            "sign": self.news.unready_to_sign,
            "cuts": self.news.cuts,
            **(self.news.trials.body() if self.news.trials else {}),
        }
        if self.offer is None:
            return body | {"closing": self.closing}
        offer = self.offer
        return body | {
            "values": pack_floats(offer.values),
            "changed": offer.changed,
            "signature": offer.signature,
        }


@dataclass(frozen=True)
class MessageReader:
    """Reads the body that `sender` owes `receiver` in a round."""

    notary: Notary
    sender: str
    receiver: str
    round: int
    intervals: int
    reach: int

    def __call__(self, body: Body) -> Message:
        trials = Trials.read(body) if "tally" in body else None
        news = News(read(body, "commit", bytes), read(body, "sign", bytes), read(body, "cuts", int), trials)
        objections = (
            news.unready_to_commit,
            news.unready_to_sign,
            *([trials.unready_to_tally] if trials else []),
        )
        if set(map(len, objections)) != {(self.reach + 7) // 8}:
            raise Violation("shape", "the objections are of the wrong length")
        if not 0 <= news.cuts < 2**31:
            raise Violation("shape", "cuts is out of range")
        if "closing" in body:
            return Message(news, None, read(body, "closing", bytes))
        values = read_floats(body, "values", 5 * self.intervals).reshape(5, -1)
        offer = Offer(values, read(body, "changed", bool), read(body, "signature", bytes))
        if not self.notary.verify(
            self.sender, offer_statement(self.receiver, self.round, values), offer.signature
        ):
            raise Violation("signature", "the offer is not signed by its sender")
        return Message(news, offer, None)


def offer_statement(receiver: str, round: int, values: Floats) -> bytes:
    return json.dumps(["tie-line offer", receiver, round]).encode() + pack_floats(values)


def terms_statement(ends: tuple[str, str], terms: Mapping[str, Sequence[float]]) -> bytes:
    return json.dumps(["tie-line terms", *ends, terms], sort_keys=True).encode()
