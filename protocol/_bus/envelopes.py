"""What passes between a participant and the bus. docs/protocol.md specifies it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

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

_pack = msgpack.Packer().pack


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
        return bytes(_pack((VERSION, *self)))

    @classmethod
    def read(cls, message: bytes, peers: int) -> Self:
        try:
            longest = MOST_PARCELS * peers + len(cls._fields) + 1
            version, *fields = msgpack.unpackb(message, use_list=False, max_array_len=longest, max_map_len=0)
            posting = cls(*fields)
            kinds = [*map(type, posting), *set(map(type, posting.awaited))]
            shape = _kinds(posting.parcels)
        except (ValueError, TypeError) as error:
            raise Violation("shape", f"not an envelope ({type(error).__name__})") from None
        if version != VERSION:
            raise Violation("version", f"{version!r}, not {VERSION}")
        if kinds[:6] != [bytes, tuple, int, tuple, float, bool] or kinds[6:] not in ([], [str]):
            raise Violation("shape", "a field of the envelope has the wrong type")
        if posting.parcels and shape != [{str}, {int}, {bytes}]:
            raise Violation("shape", "a parcel is not a recipient, a round and a box")
        return posting


def _kinds(rows: Iterable[Any]) -> list[set[type]]:
    """The types in each column. Raises `ValueError` or `TypeError` if the rows are no table."""
    return [set(map(type, column)) for column in zip(*rows, strict=True)]


def pack_deliveries(deliveries: Sequence[Delivery] | None) -> bytes:
    """None tells a participant that the bus serves another copy of it."""
    return bytes(_pack(deliveries))


def read_deliveries(message: bytes) -> Sequence[Delivery] | None:
    try:
        deliveries: Sequence[Delivery] | None = msgpack.unpackb(message, use_list=False, max_map_len=0)
        shape = [] if deliveries is None else _kinds(deliveries)
    except (ValueError, TypeError) as error:
        raise Violation("shape", f"not an envelope ({type(error).__name__})") from None
    if deliveries and shape != [{str}, {bytes}]:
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
