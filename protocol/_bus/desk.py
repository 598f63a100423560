"""Questions to a community's host, which travel on the bus's socket. docs/protocol.md specifies them.

Every question may be asked any number of times, so whoever asks just repeats it until the answer suits.
"""

import asyncio
import json
from contextlib import suppress
from typing import Any, TypeAlias

import zmq

from peerwatt.protocol._keys import Identity
from peerwatt.protocol._program import Violation
from peerwatt.protocol._record import Reporter
from peerwatt.protocol._sockets import NOW, Contact, Dialler, Sockets, readable

MARK = b"desk1"
"""No envelope begins so."""
_REPEAT_S = 0.5  # Shorter gets an answer sooner, and loads the host more.

Message: TypeAlias = dict[str, Any]


class Unanswered(Exception):
    """The host was silent for too long."""


class Refused(Unanswered):
    """The host does not know our key."""


def packed(message: Message) -> bytes:
    return MARK + json.dumps(message, allow_nan=False).encode()


def unpacked(raw: bytes) -> Message:
    with suppress(ValueError, RecursionError):
        if raw.startswith(MARK) and isinstance(message := json.loads(raw[len(MARK) :]), dict):
            return message
    raise Violation("shape", "not a message of the desk")


def ask(host: Contact, identity: Identity, question: Message, patience_s: float) -> Message:
    """The first answer other than `wait`. Each of those renews the patience."""
    return asyncio.run(_ask(host, identity, packed(question), patience_s))


async def _ask(host: Contact, identity: Identity, question: bytes, patience_s: float) -> Message:
    sockets, stirred = Sockets(identity, Reporter(""), 1), asyncio.Event()
    sockets.wake, loop = stirred.set, sockets.loop
    line = Dialler(sockets, zmq.DEALER, "the host", host, patience_s)
    heard_at = ask_at = loop.time()
    try:
        while loop.time() < heard_at + patience_s:
            if loop.time() >= ask_at:
                ask_at = loop.time() + _REPEAT_S
                line.send(question)
            stirred.clear()
            while readable(line.socket):
                with suppress(Violation):
                    answer, heard_at = unpacked(line.socket.recv(NOW)), loop.time()
                    if "wait" not in answer:
                        return answer
            if line.refused:
                raise Refused(f"the host at {host.address} does not know this key")
            with suppress(TimeoutError):
                await asyncio.wait_for(stirred.wait(), max(ask_at - loop.time(), 0))
        doubt = ", or it does not hold the host_key of this market file" * bool(line.trouble)
        raise Unanswered(f"the host at {host.address} did not answer for {patience_s:g} s{doubt}")
    finally:
        line.close(linger=False)
        sockets.close()
