"""Topics, on an MQTT broker or as files in a folder. Whatever uses a link cannot tell which it has."""

import os
import ssl
import sys
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from peerwatt.community._service.home.settings import Broker
from peerwatt.outcome._files import replacing
from peerwatt.schema._errors import InputError, Problem

FILES = "home"
MOST_BYTES = 256_000
"""Of a payload, and of what is read from the end of a file."""
_MOST_WAITING = 20_000


class Letter(NamedTuple):
    topic: str
    payload: bytes
    at: float | None
    """When it came. None for what was there before we were, whose age is not known."""


class Link(Protocol):
    trouble: str
    """Why nothing gets through, if so."""
    connections: int
    """It rises whenever all that was published must be published again."""

    def receive(self) -> list[Letter]: ...

    def confirm(self) -> None:
        """Says that what was received is stored, and need not come again."""

    def publish(self, topic: str, payload: str, *, retain: bool = False) -> None: ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class Listener:
    topics: Mapping[str, bool]
    """Each with whether the broker is to keep its messages while we are away."""
    now: Callable[[], float]
    wake: Callable[[], None]


class FileLink:
    """A topic is a file. Each line of a file that has changed is a payload, so a logger may append to it."""

    trouble, connections = "", 1

    def __init__(self, folder: Path, root: str, listener: Listener) -> None:
        self._folder, self._root, self._listener = folder, root, listener
        self._seen: dict[str, tuple[int, int, int] | None] = {}
        for topic in listener.topics:
            self._path(topic).parent.mkdir(parents=True, exist_ok=True)

    def receive(self) -> list[Letter]:
        letters = []
        for topic in self._listener.topics:
            is_news, before = topic in self._seen, self._seen.setdefault(topic, None)
            with suppress(OSError), self._path(topic).open("rb") as file:
                status = os.fstat(file.fileno())
                self._seen[topic] = state = status.st_ino, status.st_mtime_ns, status.st_size
                if state != before:
                    cut = bool(file.seek(max(status.st_size - MOST_BYTES, 0)))
                    *earlier, last = _payloads(file.read(MOST_BYTES), cut=cut) or [b""]
                    at = self._listener.now() - max(time.time() - status.st_mtime, 0)
                    letters += [Letter(topic, line, None) for line in earlier]
                    letters += [Letter(topic, last, at if is_news else None)] * bool(last)
        return letters

    def confirm(self) -> None:
        pass

    def publish(self, topic: str, payload: str, *, retain: bool = False) -> None:
        (path := self._path(topic)).parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(payload + "\n")

    def close(self) -> None:
        pass

    def _path(self, topic: str) -> Path:
        return self._folder / topic.removeprefix(self._root)


def _payloads(text: bytes, *, cut: bool) -> list[bytes]:
    """JSON that is spread over lines is one payload."""
    if text.startswith((b"\xff\xfe", b"\xfe\xff")):
        text = text.decode("utf-16", "replace").encode()
    lines = [line.strip() for line in text.removeprefix(b"\xef\xbb\xbf").splitlines()[cut:] if line.strip()]
    return [b"".join(lines)] if lines and lines[0] in (b"{", b"[") else lines


class MqttLink:
    def __init__(self, broker: Broker, base: Path, name: str, will: str | None, listener: Listener) -> None:
        """The broker says `offline` on the topic `will` once we are gone. With none, it forgets us."""
        try:
            from paho.mqtt import client as mqtt
            from paho.mqtt.enums import CallbackAPIVersion
        except ImportError:
            remedy = "Install it with pip install 'peerwatt[mqtt]'"
            raise InputError(Problem("", "home.mqtt", "needs the MQTT client", remedy)) from None
        self._listener, self._address, self._will = listener, broker.address, will
        self._waiting, self._taken = deque[tuple[Letter, int, int, int]](maxlen=_MOST_WAITING), list[Any]()
        self.trouble, self.connections = f"the broker at {broker.address} has not answered yet", 0
        client = self._client = mqtt.Client(CallbackAPIVersion.VERSION2, name, will is None, manual_ack=True)
        client.username_pw_set(broker.username, broker.password)
        if broker.tls or broker.ca_file:
            try:
                client.tls_set_context(
                    ssl.create_default_context(cafile=broker.ca_file and base / broker.ca_file)
                )
            except OSError as error:
                problem = Problem("", "home.mqtt.ca_file", f"cannot be read ({error})", "Give a PEM file")
                raise InputError(problem) from None
        if will:
            client.will_set(will, "offline", retain=True)
        client.on_connect, client.on_message = self._on_connect, self._on_message
        client.on_connect_fail, client.on_disconnect = self._on_failure, self._on_disconnect
        client.reconnect_delay_set(1, 4)
        host, _, port = broker.address.rpartition(":")
        client.connect_async(host.strip("[]"), int(port), keepalive=30)
        client.loop_start()

    def receive(self) -> list[Letter]:
        self._taken = [self._waiting.popleft() for _ in range(len(self._waiting))]
        return [letter for letter, *_ in self._taken if len(letter.payload) <= MOST_BYTES]

    def confirm(self) -> None:
        for _, number, quality, connection in self._taken:
            if connection == self.connections:
                self._client.ack(number, quality)
        self._taken = []

    def publish(self, topic: str, payload: str, *, retain: bool = False) -> None:
        """Nothing is queued, since a set-point that came late would be worse than none."""
        self._client.publish(topic, payload, retain=retain)

    def close(self) -> None:
        if self._will:
            self.publish(self._will, "offline", retain=True)
        self._client.disconnect()
        self._client.loop_stop()

    def _on_connect(self, client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        self.trouble = f"the broker at {self._address} refuses us: {reason}" * reason.is_failure
        if not reason.is_failure:
            client.subscribe([(topic, int(kept)) for topic, kept in self._listener.topics.items()])
            self.connections += 1
        self._listener.wake()

    def _on_failure(self, *_: Any) -> None:
        """The client calls this while it handles the error, and does not pass the error on."""
        error = sys.exception()
        cause = getattr(error, "verify_message", None) or getattr(error, "strerror", None) or error
        self.trouble = f"the broker at {self._address} cannot be reached: {cause}"
        self._listener.wake()

    def _on_disconnect(self, *_: Any) -> None:
        self.trouble = self.trouble or f"the broker at {self._address} has hung up"
        self._listener.wake()

    def _on_message(self, _client: Any, _data: Any, message: Any) -> None:
        letter = Letter(message.topic, message.payload, None if message.retain else self._listener.now())
        self._waiting.append((letter, message.mid, message.qos, self.connections))
        self._listener.wake()
