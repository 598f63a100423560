"""Checked access to the fields of a peer's body. Arrays travel as little-endian float64 bytes."""

from typing import TypeVar

import numpy as np

from peerwatt.protocol._program import Body, Floats, Violation

T = TypeVar("T")

LARGEST = 1e30
"""No number on the wire is this large, so that sums of squares stay finite."""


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
    raw = read(body, name, bytes)
    if len(raw) != 8 * count:
        raise Violation("shape", f"{name} does not hold {count} numbers")
    values = np.frombuffer(raw, "<f8")
    if not np.abs(values).max(initial=0.0) < LARGEST:
        raise Violation("not_finite", name)
    return values
