"""Checked access to the fields of a peer's body. Arrays travel as little-endian float64 bytes."""

from typing import TypeVar

import numpy as np

from peerwatt.protocol._program import Body, Floats, Violation

T = TypeVar("T")

LARGEST = 1e30
"""No number on the wire is this large, so that sums of squares stay finite."""
_SMALL = bytes(top for top in range(256) if top & 0x7F < 0x46)
"""The top bytes of the float64 numbers below 2^97, which is less than `LARGEST`."""
_FLOAT64 = np.dtype("<f8")


def pack_floats(values: Floats) -> bytes:
    return np.asarray(values, dtype="<f8").tobytes()


def read(body: Body, name: str, kind: type[T]) -> T:
    value = body.get(name)
    if type(value) is not kind:
        raise Violation("shape", f"{name} is not {kind.__name__}")
    return value


def read_float(body: Body, name: str) -> float:
    value = read(body, name, float)
    if not abs(value) < LARGEST:
        raise Violation("not_finite", name)
    return value


def read_floats(body: Body, name: str, count: int) -> Floats:
    """A read-only array of exactly `count` finite numbers."""
    return np.frombuffer(read_packed(body, name, count), _FLOAT64)


def check_finite(raw: bytes, count: int, name: str) -> None:
    """Of the first `count` numbers in these bytes."""
    # The top byte of each number decides it for all but the very largest, at a tenth of numpy's cost.
    large = raw[7 : 8 * count : 8].translate(None, _SMALL)
    if large and not np.abs(np.frombuffer(raw, _FLOAT64, count)).max() < LARGEST:
        raise Violation("not_finite", name)


def read_packed(body: Body, name: str, count: int) -> bytes:
    """Exactly `count` finite numbers, still packed."""
    raw = read(body, name, bytes)
    if len(raw) != 8 * count:
        raise Violation("shape", f"{name} does not hold {count} numbers")
    check_finite(raw, count, name)
    return raw
