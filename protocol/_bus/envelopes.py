"""What passes between a participant and the bus. docs/protocol.md specifies it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self, TypeAlias

import msgpack

from peerwatt.protocol._program import Violation

VERSION = 1
URGENT = -1
"""Stands for the round of a parcel that holds no body, and that is not to be held."""
MOST_BYTES = 4 << 20
"""No more parcels are added to an envelope that holds this much."""
MOST_PARCELS = 32
"""For each peer, in one envelope and in the bus's care."""

Parcel: TypeAlias = tuple[str, int, bytes]
"""The recipient, the round, and the sealed frame."""
Delivery: TypeAlias = tuple[str, bytes]
"""The sender, and the sealed frame."""


class Posting(NamedTuple):
    """From a participant."""

    life: bytes
    parcels: Sequence[Parcel] = ()
    round: int = URGENT
    awaited: Sequence[str] = ()
    hold_s: float = 0.0
    """The bus may hold its mail so long, until all who are `awaited` have posted their bodies for `round`."""
    leaves: bool = False

    def packed(self) -> bytes:
        return bytes(msgpack.packb((VERSION, *self)))

    @classmethod
    def read(cls, message: bytes, peers: int) -> Self:
        try:
            longest = MOST_PARCELS * peers + len(cls._fields) + 1
            version, *fields = msgpack.unpackb(message, use_list=False, max_array_len=longest, max_map_len=0)
            posting = cls(*fields)
            kinds = [*map(type, posting), *{type(id) for id in posting.awaited}]
            shapes = {(type(id), type(round), type(box)) for id, round, box in posting.parcels}
        except (ValueError, TypeError) as error:
            raise Violation("shape", f"not an envelope ({type(error).__name__})") from None
        if version != VERSION:
            raise Violation("version", f"{version!r}, not {VERSION}")
        if kinds[:6] != [bytes, tuple, int, tuple, float, bool] or kinds[6:] not in ([], [str]):
            raise Violation("shape", "a field of the envelope has the wrong type")
        if not shapes <= {(str, int, bytes)}:
            raise Violation("shape", "a parcel is not a recipient, a round and a box")
        return posting


def pack_deliveries(deliveries: Sequence[Delivery] | None) -> bytes:
    """None tells a participant that the bus serves another copy of it."""
    return bytes(msgpack.packb(deliveries))


def read_deliveries(message: bytes) -> list[Delivery] | None:
    try:
        listed = msgpack.unpackb(message, use_list=False)
        deliveries = None if listed is None else [(id, box) for id, box in listed]
    except (ValueError, TypeError) as error:
        raise Violation("shape", f"not an envelope ({type(error).__name__})") from None
    if not {(type(id), type(box)) for id, box in deliveries or ()} <= {(str, bytes)}:
        raise Violation("shape", "a parcel is not a sender and a box")
    return deliveries


def in_envelopes(parcels: Sequence[Parcel], peers: int) -> Iterator[Sequence[Parcel]]:
    """At least one."""
    start = size = 0
    for at, parcel in enumerate(parcels):
        if size >= MOST_BYTES or at - start >= MOST_PARCELS * peers:
            yield parcels[start:at]
            start, size = at, 0
        size += len(parcel[2])
    yield parcels[start:]
