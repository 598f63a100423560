"""The journal: one entry each time a program is resumed, stored before anything that follows is sent.

Replaying the entries takes a new process through the same steps, bit for bit.
"""

from collections.abc import Iterator, Mapping
from typing import BinaryIO, NamedTuple
from zlib import crc32

import msgpack

from peerwatt.protocol._program import LossCause

FORMAT_VERSION = 1
_WORD = 4
_pack = msgpack.Packer().pack


class Entry(NamedTuple):
    frames: Mapping[str, bytes]
    lost: Mapping[str, LossCause]
    counters: Mapping[str, int]
    life: bytes = b""
    """Drawn when the journal is begun. It tells a restarted process from a second copy."""

    def encode(self) -> bytes:
        payload: bytes = _pack((FORMAT_VERSION, *self))
        return len(payload).to_bytes(_WORD, "big") + crc32(payload).to_bytes(_WORD, "big") + payload


def read_entries(journal: BinaryIO) -> Iterator[Entry]:
    """Reads up to the first torn entry, and cuts the journal off there so that it can be added to."""
    journal.seek(0)
    while True:
        start = journal.tell()
        size, checksum = (int.from_bytes(journal.read(_WORD), "big") for _ in range(2))
        payload = journal.read(size)
        if not payload or len(payload) < size or crc32(payload) != checksum:
            journal.seek(start)
            journal.truncate()
            return
        version, *fields = msgpack.unpackb(payload)
        if version != FORMAT_VERSION:
            raise ValueError(f"the journal has format {version}, and this release reads {FORMAT_VERSION}")
        yield Entry(*fields)
