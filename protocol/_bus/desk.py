"""Questions to a community's host, which travel on the bus's socket. These messages are public.

Every question may be asked any number of times, so whoever asks just repeats it until the answer suits.

A member has no provisioned files. It dials the bus as a participant would, with `community.host_key` as the
server key. A question or an answer is the bytes `desk1`, followed by a JSON object. A question is repeated
while the answer is `{"wait": true}`, and an answer with `refused` gives a reason. By its key `ask`, it is:

- `hello`: The answer has `day`, which is the number of horizons after the market file's or null, and the
  `run_id` once the market has opened.
- `join`, with the `digest` of its view and a random `nonce` that it keeps for this market: The answer is its
  signed admission, once the market opens. If the digest differs, it is the host's own view as `market`.
  A member that stops asking for the patience counts as not there.
- `statement`, with its signed statement after the rounds: The answer is an empty object. The host waits for
  missing statements until the bus has been quiet for the patience. Once half are in, it waits at most five
  times as long as those took, or five times the round limit if that is longer.
- `receipt`, with the `run_id`: The answer is its signed receipt, once the result is written.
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
