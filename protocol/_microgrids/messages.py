"""What goes along a tie-line, and what is signed.

Each round a party sends each neighbour either an offer or its signature on the terms last agreed.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from peerwatt.protocol._fields import pack_floats, read, read_floats
from peerwatt.protocol._program import Body, Floats, Notary, Violation


@dataclass(frozen=True)
class News:
    """What spreads from party to party with the bodies, in place of a coordinator."""

    unready_to_commit: bytes
    unready_to_sign: bytes
    cuts: int
    """Rises whenever a tie-line is cut anywhere."""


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
        news = News(read(body, "commit", bytes), read(body, "sign", bytes), read(body, "cuts", int))
        if {len(news.unready_to_commit), len(news.unready_to_sign)} != {(self.reach + 7) // 8}:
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
