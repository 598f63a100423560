"""ZeroMQ sockets: one bound PULL a process and one PUSH a peer, all under CURVE.

The authenticator admits only peers' keys, and labels each connection with its key's owner. No call
blocks. A frame that cannot be queued is dropped, and recovered like any other loss.
"""

import asyncio
import ipaddress
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import zmq
from zmq.backend import Socket as BareSocket
from zmq.utils.monitor import parse_monitor_message

from peerwatt.protocol._codec import MAX_FRAME_BYTES
from peerwatt.protocol._keys import Identity, curve_public
from peerwatt.protocol._record import Report

HARD_LIMIT_BYTES = 16 * MAX_FRAME_BYTES
"""ZeroMQ hangs up on a larger frame without reading it."""
_QUEUE = 64
_BATCH = 1024
_LINGER_MS = 1000
_REDIAL_S = 1.0
_HANG_UPS = 3
"""Handshakes in a row that a peer must break off before its key is doubted."""
_PROMPT_S = 5.0
"""A handshake that fails later than this has timed out, which says nothing about keys."""
# Plain integers, since enum arithmetic is a measurable share of the cost of a frame.
_NOW = int(zmq.DONTWAIT)
_SUCCEEDED = zmq.EVENT_HANDSHAKE_SUCCEEDED
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH
_HUNG_UP = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_GARBLED = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_WATCHED = _SUCCEEDED | _REFUSED | _HUNG_UP | _GARBLED | zmq.EVENT_CONNECTED | zmq.EVENT_CONNECT_RETRIED

Socket = zmq.Socket[bytes]
_AGAIN_S = 1.0


class ListenError(Exception):
    pass


@dataclass(frozen=True)
class Contact:
    address: str
    public_key: str


class Transport:
    """Create it inside a running event loop, and never before a fork."""

    def __init__(
        self,
        identity: Identity,
        contacts: Mapping[str, Contact],
        report: Report,
        *,
        patience_s: float,
        owner_of: Callable[[bytes], str | None],
    ) -> None:
        """`owner_of` names the holder of a CURVE key that is not a peer's, if it is listed at all."""
        self.key_trouble: dict[str, str] = {}
        """Peers with which no handshake has succeeded since one failed over keys, and what to tell."""
        self._identity = identity
        self._own_key = curve_public(identity.public)
        self._contacts = contacts
        self._report = report
        self._owner_of = owner_of
        self._retry_ms = max(int(100 * patience_s), 1000)
        self._loop = asyncio.get_running_loop()
        self._wake: Callable[[], None] = lambda: None
        self._keys = {peer: curve_public(contact.public_key) for peer, contact in contacts.items()}
        self._peers = {key.hex(): peer for peer, key in self._keys.items()}
        self._hang_ups: Counter[str] = Counter()
        self._connected_at: dict[str, float] = {}
        self._lookups = {
            peer: Lookup(contact.address, partial(self._move, peer))
            for peer, contact in contacts.items()
            if has_host_name(contact.address)
        }
        self._endpoints = {peer: contacts[peer].address for peer in contacts if peer not in self._lookups}
        self._unaddressed: dict[str, list[bytes]] = {peer: [] for peer in self._lookups}
        self._watched: dict[Socket, int] = {}
        self._context = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 3 * len(contacts) + 16)
        self._pull = self._socket(zmq.PULL)
        self._listening = False
        self._pushes: dict[str, Socket] = {}

    def open(self, listen: str, wake: Callable[[], None]) -> None:
        """Calls `wake` when there may be frames or events."""
        self._wake = wake
        authenticator = self._socket(zmq.REP)
        authenticator.bind("inproc://zeromq.zap.01")
        self._watch(authenticator, lambda request: authenticator.send_multipart(self._authenticate(request)))
        pull = self._pull
        pull.curve_server = True
        pull.curve_secretkey = self._identity.curve_secret
        pull.maxmsgsize = HARD_LIMIT_BYTES
        pull.rcvhwm = _QUEUE
        pull.backlog = max(len(self._contacts), 128)
        pull.tcp_keepalive = 1
        pull.tcp_keepalive_idle = 30
        pull.ipv6 = "[" in listen
        try:
            pull.bind(listen)
        except zmq.ZMQError as error:
            raise ListenError(f"cannot listen on {listen}: {zmq.strerror(error.errno or 0)}") from None
        self._watched[pull] = pull.fileno()
        self.listen(True)
        for peer in self._contacts:
            self._dial(peer)

    def listen(self, on: bool) -> None:
        """Whether arriving frames call `wake`."""
        if on and not self._listening:
            self._loop.add_reader(self._watched[self._pull], self._wake)
        elif self._listening and not on:
            self._loop.remove_reader(self._watched[self._pull])
        self._listening = on

    def receive(self) -> tuple[list[tuple[str, bytes]], bool]:
        """A batch of frames with their senders, and whether more are waiting."""
        frames = []
        receive, peers = self._pull.recv, self._peers
        try:
            for _ in range(_BATCH):
                message = receive(_NOW, False)
                frames.append((peers[message.get(b"User-Id")], message.bytes))
        except zmq.Again:
            return frames, False
        return frames, True

    def send(self, frames: Iterable[tuple[str, bytes]]) -> None:
        for peer, frame in frames:
            try:
                BareSocket.send(self._pushes[peer], frame, _NOW)
            except zmq.Again:
                if peer in self._unaddressed and len(self._unaddressed[peer]) < _QUEUE:
                    self._unaddressed[peer].append(frame)
                else:
                    self._report.counters["dropped"] += 1

    def close(self) -> None:
        """Gives queued frames a moment to leave."""
        for lookup in self._lookups.values():
            lookup.stop()
        for descriptor in self._watched.values():
            self._loop.remove_reader(descriptor)
        for push in self._pushes.values():
            push.close(_LINGER_MS)
        self._context.destroy(0)

    def _socket(self, kind: int) -> Socket:
        socket: Socket = self._context.socket(kind)
        socket.linger = 0
        return socket

    def _watch(self, socket: Socket, handle: Callable[[list[bytes]], object]) -> None:
        """ZeroMQ's descriptors signal edges, so each signal drains the socket."""

        def drain() -> None:
            while not socket.closed and int(socket.events) & zmq.POLLIN:
                handle(socket.recv_multipart())
            if self._report.events:
                self._wake()

        self._watched[socket] = socket.fileno()
        self._loop.add_reader(socket.fileno(), drain)
        self._loop.call_soon(drain)

    def _authenticate(self, request: list[bytes]) -> list[bytes]:
        version, number, _, address, _, _, *credentials = request
        key = b"".join(credentials)
        if key.hex() in self._peers:
            return [version, number, b"200", b"", key.hex().encode(), b""]
        owner = self._owner_of(key)
        origin = f"from {address.decode(errors='replace')}"
        self._report.reject("unlisted_key" if owner is None else "not_a_peer", owner, origin)
        return [version, number, b"400", b"", b"", b""]

    def _dial(self, peer: str) -> None:
        address = self._contacts[peer].address
        push = self._pushes[peer] = self._socket(zmq.PUSH)
        push.curve_serverkey = self._keys[peer]
        push.curve_publickey = self._own_key
        push.curve_secretkey = self._identity.curve_secret
        push.sndhwm = _QUEUE
        if address.startswith("tcp://"):
            # After a partition TCP's own back-off could outlast the patience, so reconnect instead.
            push.tcp_maxrt = push.connect_timeout = self._retry_ms
            push.reconnect_ivl_max = self._retry_ms // 4
            monitor = push.get_monitor_socket(_WATCHED)
            self._watch(monitor, lambda parts: self._on_monitor(peer, monitor, parts))
        if peer in self._endpoints:
            self._connect(peer)
        else:
            self._lookups[peer].start()

    def _connect(self, peer: str) -> None:
        self._pushes[peer].ipv6 = "[" in self._endpoints[peer]
        self._pushes[peer].connect(self._endpoints[peer])

    def _move(self, peer: str, endpoint: str) -> None:
        """A name has resolved. A container that is restarted may come back under another address."""
        if self._context.closed or endpoint == self._endpoints.get(peer):
            return
        if peer in self._endpoints:
            with suppress(zmq.ZMQError):  # ZeroMQ has already dropped it after a refusal.
                self._pushes[peer].disconnect(self._endpoints[peer])
        self._endpoints[peer] = endpoint
        self._connect(peer)
        self.send([(peer, frame) for frame in self._unaddressed.pop(peer, ())])

    def _on_monitor(self, peer: str, monitor: Socket, parts: list[bytes]) -> None:
        event = parse_monitor_message(parts)["event"]
        if event == zmq.EVENT_CONNECTED:
            self._connected_at[peer] = self._loop.time()
        elif event != zmq.EVENT_CONNECT_RETRIED:
            self._on_handshake(peer, monitor, event)
        elif peer in self._lookups:
            self._lookups[peer].start()

    def _on_handshake(self, peer: str, monitor: Socket, event: int) -> None:
        prompt = self._loop.time() - self._connected_at.get(peer, 0.0) < _PROMPT_S
        self._hang_ups[peer] = self._hang_ups[peer] + 1 if event == _HUNG_UP and prompt else 0
        if event == _SUCCEEDED:
            self.key_trouble.pop(peer, None)
        elif event == _REFUSED:
            self._doubt(peer, f"{peer!r} refuses our key: its files hold a stale public key for us")
        elif event == _GARBLED or self._hang_ups[peer] >= _HANG_UPS:
            self._doubt(peer, f"{peer!r} fails the handshake: our files may hold a stale public key for it")
        if event in (_REFUSED, _GARBLED):
            # ZeroMQ never dials again after these, but the peer may come back with mended files.
            self._loop.remove_reader(self._watched.pop(monitor))
            self._pushes[peer].disable_monitor()
            monitor.close()
            self._loop.call_later(_REDIAL_S, self._redial, peer)

    def _redial(self, peer: str) -> None:
        if not self._context.closed:
            self._pushes[peer].close()
            self._dial(peer)

    def _doubt(self, peer: str, message: str) -> None:
        if peer not in self.key_trouble:
            self._report.log("key_mismatch", peer=peer, detail=message)
        self.key_trouble[peer] = message


def has_host_name(address: str) -> bool:
    try:
        ipaddress.ip_address(_split(address)[0].strip("[]"))
    except ValueError:
        return address.startswith("tcp://")
    return False


def _split(address: str) -> tuple[str, str]:
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    return host, port


class Lookup:
    """Looks a peer's host name up in a thread of its own.

    ZeroMQ would do it in its one I/O thread. A name that fails slowly, as a stopped container's does, would
    then silence every other link of the process.
    """

    def __init__(self, address: str, found: Callable[[str], None]) -> None:
        """`found` is called in the event loop, with the address in numbers."""
        self._host, self._port = _split(address)
        self._found = found
        self._loop = asyncio.get_running_loop()
        self._thread: threading.Thread | None = None
        self._not_before = 0.0
        self._stopped = threading.Event()

    def start(self) -> None:
        """Tries until the name resolves. Does nothing while it is trying, or has just succeeded."""
        if time.monotonic() >= self._not_before and not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=self._try, daemon=True)
            self._thread.start()

    def stop(self) -> None:
        self._stopped.set()

    def _try(self) -> None:
        while not self._stopped.is_set():
            try:
                answers = socket.getaddrinfo(self._host, None, type=socket.SOCK_STREAM)
            except (OSError, UnicodeError):
                self._stopped.wait(_AGAIN_S)
                continue
            # IPv4 first, since a participant that is known by name listens there.
            family, *_, (host, *_) = min(answers, key=lambda answer: answer[0] != socket.AF_INET)
            address = f"tcp://{host if family == socket.AF_INET else f'[{host}]'}:{self._port}"
            self._not_before = time.monotonic() + _AGAIN_S
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._found, address)
            return
