"""An offer on the wire. docs/protocol.md says what its fields mean.

Partners that both greet with `PACKED` send it as one value of fixed layout, which is the same for all of
them. Only what is rare, or differs by link, has a key beside it. Any other partner gets a key for each field.

That value is the `bin` under the key `offer`. With T intervals, it holds in this order:

- `marginal`, `bounds` and `resells`, in 8·T, 16·T and T bytes.
- `worst`, as a little-endian signed integer of 4 bytes.
- One byte: the sum of 1 for `rerouted`, 2 for `blind`, 4 if a missing `promise` counts as empty, and 8 if the
  offer is signed.
- `signature`, in 64 bytes, and then `objections`.
"""

import struct
from collections.abc import Mapping
from functools import cache, lru_cache, partial
from operator import attrgetter
from typing import Any

import numpy as np

from peerwatt.protocol._fields import check_finite, read, read_packed
from peerwatt.protocol._market.proof import ProofNews
from peerwatt.protocol._market.reports import tag_of
from peerwatt.protocol._market.trading import Close, Offer
from peerwatt.protocol._program import Body, Floats, Reader, Violation

PACKED = "packed"
_REROUTED, _BLIND, _PROMISES, _SIGNED = 1, 2, 4, 8
_USUAL = frozenset(("offer", "life"))
_made = tuple.__new__
"""A named tuple from all its fields, in a third of the time."""


@cache
def _layout(intervals: int) -> struct.Struct:
    """`marginal`, `bounds`, `resells`, `worst`, the flags and `signature`. The objections follow."""
    return struct.Struct(f"<{8 * intervals}s{16 * intervals}s{intervals}siB64s")


def packed_body(offer: Offer) -> Body:
    news = offer.news or ProofNews(b"", b"", b"", blind=False)
    flags = _REROUTED * offer.rerouted | _BLIND * news.blind
    flags |= _PROMISES * (offer.promise is not None) | _SIGNED * bool(offer.signature)
    fields = offer.marginal, news.bounds, news.resells, offer.worst, flags, offer.signature
    body = {"offer": _layout(len(offer.marginal) // 8).pack(*fields) + offer.objections}
    beside = {"shares": news.shares, "drift": news.drift, "shortage": news.shortage, "promise": offer.promise}
    return body | {key: value for key, value in beside.items() if value}


def keyed_body(offer: Offer) -> Body:
    body = {key: getattr(offer, key) for key in ("marginal", "objections", "rerouted", "worst", "signature")}
    if offer.promise is not None:
        body["promise"] = offer.promise
    return body | offer.news._asdict() if offer.news else body


class Offers:
    """A round's offers, with each field of all of them as one column."""

    objections: tuple[bytes, ...]
    worst: tuple[int, ...]
    news: tuple[ProofNews | None, ...]
    promises: tuple[bytes | None, ...]
    tags: tuple[int, ...]

    def __init__(self, by_sender: Mapping[str, Offer], intervals: int) -> None:
        self.by_sender, self.senders, self._intervals = by_sender, tuple(by_sender), intervals
        columns: list[Any] = list(zip(*by_sender.values(), strict=True)) or [()] * len(Offer._fields)
        marginals, self.objections, rerouted, self.worst, _, self.news, self.promises, self.tags = columns
        self.rerouted = any(rerouted)
        self.marginals: Floats = np.frombuffer(b"".join(marginals), "<f8").reshape(-1, intervals)
        """[offers, intervals]"""

    def only(self, senders: tuple[str, ...]) -> "Offers":
        if senders == self.senders:
            return self
        return Offers({id: self.by_sender[id] for id in senders}, self._intervals)

    def bounds(self) -> Floats:
        """[2, offers, intervals], of the offers that have news of the proof."""
        packed = b"".join(map(attrgetter("bounds"), filter(None, self.news)))
        return np.frombuffer(packed, "<f8").reshape(-1, 2, self._intervals).transpose(1, 0, 2)


@lru_cache(maxsize=16)
def offer_reader(intervals: int, proving: bool, round: int | None = None) -> Reader:
    """With a round it also tags the offer. All agents in a process get one reader, and so share its work."""
    return partial(_read, _layout(intervals), intervals, proving, round)


def _read(
    layout: struct.Struct, intervals: int, proving: bool, round: int | None, body: Body
) -> Offer | Close:
    packed, usual = body.get("offer"), _USUAL.issuperset(body)
    if "close" in body:
        return Close(read(body, "close", int), read(body, "signature", bytes))
    promise = read(body, "promise", bytes) if "promise" in body else None
    if "marginal" in body or "offer" not in body:
        marginal, objections = read_packed(body, "marginal", intervals), read(body, "objections", bytes)
        rerouted, news = read(body, "rerouted", bool), ProofNews.read(body, intervals) if proving else None
        worst, signature = body.get("worst", -1), body.get("signature", b"")
    elif type(packed) is bytes and len(packed) >= layout.size:
        check_finite(packed, 3 * intervals, "offer")
        marginal, bounds, resells, worst, flags, signature = layout.unpack_from(packed)
        objections, rerouted = packed[layout.size :], flags & _REROUTED > 0
        signature = signature if flags & _SIGNED else b""
        promise = b"" if promise is None and flags & _PROMISES else promise
        news = _made(ProofNews, (bounds, resells, b"", flags & _BLIND > 0, b"", b"")) if proving else None
        if news and not usual:
            news = news.with_rare(body, intervals)
    else:
        raise Violation("shape", f"offer is not {layout.size} bytes or more")
    if type(worst) is not int or not -1 <= worst < intervals or type(signature) is not bytes:
        raise Violation("shape", "worst is no interval, or signature is not bytes")
    tag = 0 if round is None else tag_of(round, worst, marginal, objections, signature)
    return _made(Offer, (marginal, objections, rerouted, worst, signature, news, promise, tag))
