"""What a participant's logic sees of the runtime.

A participant is a *program*: a generator that yields steps and finally returns its output. The rules:

- A program has no sockets, clock or global randomness. The same context and inboxes give the same
  steps, so a restarted process recovers by replaying its journal of inboxes.
- A link carries at most one body a round in each direction. Rounds rise, and may skip.
- A program never runs more than three bodies ahead of what a peer has read.
- The runtime resends what is lost: a body arrives, or its sender is reported lost, once and for good.
"""

import math
from collections.abc import Callable, Collection, Generator, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Indices: TypeAlias = NDArray[np.intp]
Flags: TypeAlias = NDArray[np.bool_]
Body: TypeAlias = Mapping[str, Any]
Output: TypeAlias = dict[str, Any]
"""What a program returns: plain JSON data."""
Reader: TypeAlias = Callable[[Body], Any]
"""Turns a peer's body into what the program wants, or raises `Violation`. It has no side effects.

On the simulator, programs that use the very same reader on one body may share its value, so none changes it.
"""
LossCause: TypeAlias = Literal["silent", "stalled", "garbage", "gone"]
"""No sign of life; alive but never delivering; only malformed bodies; it dropped us or has finished."""


class Violation(Exception):
    """A peer broke the protocol. Its frame is rejected and counted under `cause`.

    - `unlisted_key`, `not_a_peer`: The key is not in the roster, or its owner has no link to us. The
      connection is refused, and counted once.
    - `oversized`: Over the size limit. Above 16 MiB, ZeroMQ hangs up unread, and nothing is counted.
    - `truncated`, `checksum`: The bytes end early, or do not match their CRC.
    - `version`, `earlier_run`, `wrong_name`: Another version, run id, or sender than the key's owner.
    - `seal`: A box does not open. This is held against nobody, since the bus may have done it.
    - `second_copy`: It has another life than the sender's earlier frames.
    - `shape`: A field is missing, or has the wrong type or length.
    - `not_finite`: NaN, infinity, or a number of 10³⁰ or more.
    """

    def __init__(self, cause: str, detail: str = "") -> None:
        super().__init__(f"{cause}: {detail}" if detail else cause)
        self.cause = cause


@dataclass(frozen=True, slots=True)
class Raw:
    """Bytes to send as they are, in place of a frame. Only a rogue has use for this."""

    frame: bytes


@dataclass(frozen=True, slots=True)
class Exchange:
    """Send this round's bodies, then wait for those expected. Resumes with an `Inbox`.

    To answer within a round, yield one exchange that only expects and then one that only sends; those
    who wait for such an answer name its sender in `answerers`, which lets it outwait a third party.
    A body object that goes to several peers is encoded once.
    """

    round: int
    send: Mapping[str, Body | Raw] = field(default_factory=dict)
    expect: Mapping[str, Reader] = field(default_factory=dict)
    answerers: frozenset[str] = frozenset()


@dataclass(frozen=True, slots=True)
class Inbox:
    """Each expected peer is in exactly one of the two, in the order of `Exchange.expect`."""

    bodies: dict[str, Any]
    lost: dict[str, LossCause]


@dataclass(frozen=True, slots=True)
class Drop:
    """End the links to these peers. They still get what was sent before, then find us "gone"."""

    peers: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Work:
    """A long computation, during which the runtime keeps answering peers. Resumes with its result.

    It runs in a thread, so it must release the GIL, and must be repeatable: no time limits.
    """

    compute: Callable[[], Any]


@dataclass(frozen=True, slots=True)
class Stall:
    """Stay alive but deliver nothing, until every peer has dropped us. Only a rogue has use for this.

    With `hops` above 0 it also claims to be waiting for a third party, which buys it more time.
    """

    hops: int = 0


Step: TypeAlias = Exchange | Drop | Work | Stall
Program: TypeAlias = Generator[Step, Any, Output]


class Notary(Protocol):
    """Ed25519 signatures, bound to this run."""

    def sign(self, statement: bytes) -> bytes: ...

    def vouch(self, statement: bytes) -> bytes:
        """Signs what matters only in a dispute. Nobody may keep the signature without verifying it."""

    def verify(self, signer: str, statement: bytes, signature: bytes) -> bool: ...


class Log(Protocol):
    """Records an event whose fields are plain JSON data."""

    def __call__(self, event: str, /, **fields: Any) -> None: ...


def number_in(text: str) -> float:
    """NaN if it is none."""
    try:
        return float(text)
    except ValueError:
        return math.nan


@dataclass(frozen=True, slots=True)
class RogueOrder:
    """One `--fault rogue:...`, handed to the rogue alone. No targets means all its partners."""

    mode: str
    round: int
    targets: tuple[str, ...] = ()
    options: Mapping[str, str] = field(default_factory=dict)

    def objections(
        self, numbers: Collection[str], most: float, others: Collection[str] = ()
    ) -> Iterator[str]:
        """What is wrong with its options. Those in `numbers`, and `until`, are numbers of at least 0."""
        for name, text in self.options.items():
            least, limit = (self.round, math.inf) if name == "until" else (0, most)
            if name not in (*numbers, "until", *others):
                yield f"unknown option {name!r}. Use one of {', '.join((*numbers, 'until', *others))}"
            elif name not in others and not least <= number_in(text) <= limit:
                yield f"{name} is {text!r}. Give a number from {least} " + (
                    "on" if name == "until" else f"to {most:g}"
                )


@dataclass(frozen=True, slots=True)
class Context:
    """All that a program is handed."""

    id: str
    peers: tuple[str, ...]
    data: Mapping[str, Any]
    notary: Notary
    log: Log
    seed: int
    """This participant's own seed, derived from the run's."""
    rogue: tuple[RogueOrder, ...] = ()


@dataclass(frozen=True, slots=True)
class Part:
    """A participant before it has keys or an address. Links are mutual: each end lists the other."""

    id: str
    role: str
    program: str
    """The name, as `_schemes.py` gives it, of a function from `Context` to `Program`."""
    peers: tuple[str, ...]
    data: Mapping[str, Any]
    """Plain JSON data that only this participant may read."""
