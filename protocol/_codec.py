"""Frames: a msgpack array `[version, run id, sender, kind, round, body]`, then its CRC-32.

A frame does not name its recipient, so one encoding serves all who get the same body. Whatever bytes
`decode` is given, it returns a frame or raises `Violation`.
"""

import json
from collections.abc import Callable
from typing import Any, Final
from zlib import crc32

import msgpack
import numpy as np

from peerwatt.protocol._program import Body, Violation

VERSION: Final = 1
MAX_FRAME_BYTES: Final = 1 << 20
MAX_ROUND: Final = 2**31 - 1
NO_ROUND: Final = -1
"""The round of a `gone` frame on a link that never carried a body."""

DATA: Final = "data"
RESEND: Final = "resend"
ASK: Final = "ask"
WAIT: Final = "wait"
GONE: Final = "gone"
KINDS: Final = frozenset({DATA, RESEND, ASK, WAIT, GONE})

_CHECKSUM_BYTES = 4
_ROUND_BYTES = {0xCC: 1, 0xCD: 2, 0xCE: 4}
"""What follows each of msgpack's marks for an integer."""
_RESIDUE = 0x2144DF1C
"""The CRC-32 of any bytes followed by their own little-endian CRC-32."""


def plain(value: object) -> Any:
    """The `default` hook that lets msgpack and json write numpy values."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} is not plain data")


def as_json(value: object) -> Any:
    """What `value` becomes when it is written to a JSON file and read back."""
    return json.loads(json.dumps(value, default=plain))


def seal(payload: bytes) -> bytes:
    return payload + crc32(payload).to_bytes(_CHECKSUM_BYTES, "little")


def is_intact(frame: bytes) -> bool:
    return crc32(frame) == _RESIDUE


class Codec:
    """Writes one participant's frames and reads its peers'."""

    def __init__(self, run_id: str, sender: str, life: bytes = b"") -> None:
        self._life = {"life": life} if life else {}
        self._run_id = run_id
        self._sender = sender
        self._pack = msgpack.Packer(default=plain, buf_size=1024).pack
        self._heads: dict[str, bytes] = {}
        self._starts = tuple(self._head(kind, 0)[:-1] for kind in (DATA, RESEND))

    def encode(self, kind: str, round: int, body: Body) -> bytes:
        frame = seal(self._pack((VERSION, self._run_id, self._sender, kind, round, {**body, **self._life})))
        if len(frame) > MAX_FRAME_BYTES:
            raise ValueError(f"a frame of {len(frame)} bytes is over the limit of {MAX_FRAME_BYTES}")
        return frame

    def as_resend(self, round: int, frame: bytes) -> bytes:
        """One of our `data` frames, marked as a repeat. Other bytes come back as they are."""
        first, again = (self._head(kind, round) for kind in (DATA, RESEND))
        if not frame.startswith(first) or not is_intact(frame):
            return frame
        repeat = seal(again + frame[len(first) : -_CHECKSUM_BYTES])
        return repeat if len(repeat) <= MAX_FRAME_BYTES else frame

    def is_repeat(self, frame: bytes) -> bool:
        return frame.startswith(self._starts[1])

    def round_of_body(self, frame: bytes) -> int | None:
        """None unless it is one of our own frames that holds a body."""
        for start in self._starts:
            if frame.startswith(start):
                head = frame[len(start) : len(start) + 5]
                size = _ROUND_BYTES.get(head[0], 0) if head else 0
                return int.from_bytes(head[1 : 1 + size] if size else head[:1])
        return None

    def decode(self, sender: str, frame: bytes) -> tuple[str, int, Body]:
        """The kind, round and body of a frame that came under `sender`'s key."""
        run_id, name, kind, round, body = _parse(frame)
        if run_id != self._run_id:
            raise Violation("earlier_run")
        if name != sender:
            raise Violation("wrong_name")
        return kind, round, body

    def usual_body(self, round: int) -> Callable[[str, bytes, object], Body]:
        """A quick reader of this round's `data` frames, given their sender and its life.

        For any other bytes it raises an exception that says nothing, and `decode` can then say what they are.
        """
        heads, tail = self._heads, self._pack(round)

        def body_of(sender: str, frame: bytes, life: object) -> Body:
            if sender not in heads:
                heads[sender] = self._head(DATA, 0, sender)[:-1]
            head = heads[sender] + tail
            if frame.startswith(head) and len(frame) <= MAX_FRAME_BYTES and crc32(frame) == _RESIDUE:
                body: Body = msgpack.unpackb(frame[len(head) : -_CHECKSUM_BYTES])
                if body.get("life") == life:
                    return body
            raise ValueError

        return body_of

    def _head(self, kind: str, round: int, sender: str | None = None) -> bytes:
        """Of our own frames, unless another sender is named."""
        one_byte_body, sender = None, self._sender if sender is None else sender
        return bytes(self._pack((VERSION, self._run_id, sender, kind, round, one_byte_body))[:-1])


def _parse(frame: bytes) -> tuple[object, object, str, int, Body]:
    if len(frame) > MAX_FRAME_BYTES:
        raise Violation("oversized", f"{len(frame)} bytes")
    if not is_intact(frame):
        raise Violation("truncated" if _ends_early(frame) else "checksum")
    try:
        fields = msgpack.unpackb(frame[:-_CHECKSUM_BYTES], strict_map_key=False)
        version, run_id, name, kind, round, body = fields
    except Exception as error:
        raise Violation("shape", f"not six msgpack fields ({type(error).__name__})") from None
    if type(fields) is not list or type(version) is not int:
        raise Violation("shape", "not an array that starts with a version")
    if version != VERSION:
        raise Violation("version", f"{version}, not {VERSION}")
    if type(kind) is not str or kind not in KINDS or type(body) is not dict:
        raise Violation("shape", "unknown kind, or a body that is no map")
    if type(round) is not int or not NO_ROUND <= round <= MAX_ROUND:
        raise Violation("shape", "round out of range")
    return run_id, name, kind, round, body


def _ends_early(frame: bytes) -> bool:
    """Whether the bytes stop before a whole msgpack value and a checksum do."""
    unpacker = msgpack.Unpacker(max_buffer_size=MAX_FRAME_BYTES, read_size=1024)
    unpacker.feed(frame)
    try:
        unpacker.skip()
    except Exception as error:
        return isinstance(error, msgpack.OutOfData)
    return bool(len(frame) - unpacker.tell() < _CHECKSUM_BYTES)
