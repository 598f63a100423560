import math
import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerwatt.protocol._codec import DATA, KINDS, MAX_FRAME_BYTES, MAX_ROUND, RESEND, Codec, seal
from peerwatt.protocol._fields import LARGEST, read_floats
from peerwatt.protocol._program import Violation

RUN = "0123456789abcdef"
ALICE, BOB = Codec(RUN, "alice"), Codec(RUN, "bob")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)

scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(allow_nan=False),
    st.text(max_size=8),
    st.binary(max_size=40),
)
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
    max_leaves=5,
)
bodies = st.dictionaries(st.text(max_size=8), values, max_size=4)
rounds = st.integers(0, MAX_ROUND)


def cause(frame):
    with pytest.raises(Violation) as caught:
        BOB.decode("alice", frame)
    return caught.value.cause


def sealed(*fields):
    return seal(msgpack.packb(fields))


@seeded
@given(st.sampled_from(sorted(KINDS)), rounds, bodies)
def test_a_frame_reads_back_as_written(kind, round, body):
    assert BOB.decode("alice", ALICE.encode(kind, round, body)) == (kind, round, body)


@seeded
@given(rounds, bodies)
def test_a_resend_differs_only_in_its_kind(round, body):
    assert ALICE.as_resend(round, ALICE.encode(DATA, round, body)) == ALICE.encode(RESEND, round, body)


@seeded
@given(bodies, st.data())
def test_any_changed_byte_is_an_accident_and_never_a_body(body, data):
    frame = bytearray(ALICE.encode(DATA, 3, body))
    frame[data.draw(st.integers(0, len(frame) - 1))] ^= data.draw(st.integers(1, 255))
    assert cause(bytes(frame)) in ("checksum", "truncated")


@seeded
@given(bodies)
def test_every_prefix_is_truncated(body):
    frame = ALICE.encode(DATA, 3, body)
    assert {cause(frame[:length]) for length in range(len(frame))} == {"truncated"}


@seeded
@given(st.binary(max_size=200))
def test_arbitrary_bytes_are_rejected_even_under_a_good_checksum(payload):
    assert cause(seal(payload)) == "shape"
    assert cause(payload) in ("checksum", "truncated", "shape")


@seeded
@given(st.integers(0, 5), values)
def test_any_value_in_any_field_gives_a_well_typed_frame_or_a_violation(position, value):
    fields = [1, RUN, "alice", DATA, 3, {}]
    fields[position] = value
    try:
        kind, round, body = BOB.decode("alice", sealed(*fields))
    except Violation:
        return
    assert fields[:3] == [1, RUN, "alice"]
    assert (kind in KINDS, type(round), type(body)) == (True, int, dict)


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        (sealed(2, RUN, "alice", DATA, 0, {}), "version"),
        (sealed(1, "f" * 16, "alice", DATA, 0, {}), "earlier_run"),
        (sealed(1, RUN, "carol", DATA, 0, {}), "wrong_name"),
        (sealed(1, RUN, "alice", DATA, 0, {"x": bytes(MAX_FRAME_BYTES)}), "oversized"),
        (sealed(1, RUN, "alice", DATA, True, {}), "shape"),
        (seal(b"\x91" * 100_000 + b"\x00"), "shape"),
        (seal(b"\xdd\xff\xff\xff\xff"), "shape"),
        (seal(b"\x81\x90\x00"), "shape"),
        (seal(b"\xa2\xff\xfe"), "shape"),
    ],
    ids=["version", "run", "name", "size", "bool", "deep", "vast array", "list as key", "bad utf-8"],
)
def test_each_rejection_names_its_cause(frame, expected):
    assert cause(frame) == expected


def test_integer_keys_and_numpy_scalars_travel():
    body = {"map": {1: np.float32(0.5)}, "count": np.int64(3), "flag": np.bool_(True)}
    assert BOB.decode("alice", ALICE.encode(DATA, 0, body))[2] == {"map": {1: 0.5}, "count": 3, "flag": True}


def test_our_own_oversized_frame_is_our_error():
    with pytest.raises(ValueError, match="over the limit"):
        ALICE.encode(DATA, 0, {"x": bytes(MAX_FRAME_BYTES)})


@seeded
@given(st.lists(st.floats() | st.floats(1e28, 1e31) | st.sampled_from([math.nan, -LARGEST]), max_size=4))
def test_msgpack_passes_nan_but_the_reader_takes_only_moderate_numbers(numbers):
    frame = ALICE.encode(DATA, 0, {"x": struct.pack(f"<{len(numbers)}d", *numbers)})
    body = BOB.decode("alice", frame)[2]
    if all(abs(number) < LARGEST for number in numbers):
        assert read_floats(body, "x", len(numbers)).tolist() == numbers
    else:
        with pytest.raises(Violation, match="not_finite"):
            read_floats(body, "x", len(numbers))


@seeded
@given(rounds, bodies, st.data())
def test_the_quick_reader_takes_only_what_the_careful_one_would(round, body, data):
    frame, body_of = Codec(RUN, "alice", b"life").encode(DATA, round, body), BOB.usual_body(round)
    assert body_of("alice", frame, b"life") == BOB.decode("alice", frame)[2]
    at = data.draw(st.integers(0, len(frame) - 1))
    others = [
        ("carol", frame, b"life"),
        ("alice", frame, b"another life"),
        ("alice", frame[:at] + bytes([frame[at] ^ 1]) + frame[at + 1 :], b"life"),
        ("alice", ALICE.encode(DATA, round ^ 1, {}), None),
        ("alice", ALICE.encode(RESEND, round, {}), None),
        ("alice", Codec("f" * 16, "alice").encode(DATA, round, {}), None),
    ]
    for other in others:
        with pytest.raises(ValueError):
            body_of(*other)
