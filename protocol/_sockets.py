"""ZeroMQ sockets under CURVE in an asyncio loop: listening for known keys, and dialling. No send blocks."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import zmq
from zmq.backend import Socket as BareSocket
from zmq.utils.monitor import parse_monitor_message

from peerwatt.protocol._codec import MAX_FRAME_BYTES
from peerwatt.protocol._keys import Identity, curve_public
from peerwatt.protocol._lookup import Lookup, bindable, has_host_name
from peerwatt.protocol._record import Reporter

HARD_LIMIT_BYTES = 16 * MAX_FRAME_BYTES
"""ZeroMQ hangs up on a larger message without reading it."""
QUEUE = 64  # Messages for one peer. More drop fewer in a burst, and take memory.
BATCH = 1024  # Frames read at once. More are cheaper each, and hold up the timers.
_LINGER_MS = 1000  # Longer lets the last frames leave, and delays the exit.
_REDIAL_S = 1.0  # Shorter finds mended keys sooner, and makes more handshakes.
_HANG_UPS = 3
"""Handshakes in a row that a peer must break off before its key is doubted."""
_PROMPT_S = 5.0
"""A handshake that fails later than this has timed out, which says nothing about keys."""
# Plain integers, since enum arithmetic is a measurable share of the cost of a frame.
NOW, _EVENTS, _POLLIN = int(zmq.DONTWAIT), int(zmq.EVENTS), int(zmq.POLLIN)
_SUCCEEDED = zmq.EVENT_HANDSHAKE_SUCCEEDED
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH
_HUNG_UP = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_GARBLED = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_LONGEST_PAUSE_MS = 2000
"""Between attempts to connect. A longer one spares the network, and finds a host that has come up later."""
_WATCHED = _SUCCEEDED | _REFUSED | _HUNG_UP | _GARBLED | zmq.EVENT_CONNECTED | zmq.EVENT_CONNECT_RETRIED

Socket = zmq.Socket[bytes]


class ListenError(Exception):
    pass


@dataclass(frozen=True)
class Contact:
    address: str
    public_key: str


def readable(socket: Socket) -> bool:
    events = BareSocket.get(socket, _EVENTS)
    return isinstance(events, int) and bool(events & _POLLIN)


class Sockets:
    """One process's sockets. Create it inside a running event loop, and never before a fork."""

    def __init__(self, identity: Identity, report: Reporter, most: int) -> None:
        self.identity, self.report = identity, report
        self.loop = asyncio.get_running_loop()
        self.wake: Callable[[], None] = lambda: None
        """Called when there may be messages or events."""
        self.context = zmq.Context()
        self.context.set(zmq.MAX_SOCKETS, 3 * most + 16)
        self._watched: dict[Socket, int] = {}

    def new(self, kind: int) -> Socket:
        socket: Socket = self.context.socket(kind)
        socket.linger = 0
        return socket

    def listen(
        self, socket: Socket, address: str, keys: Mapping[str, str], owner_of: Callable[[bytes], str | None]
    ) -> dict[str, str]:
        """Admits only these participants' keys. Returns their ids by the `User-Id` of their messages.

        That dictionary decides who is admitted, so the caller may change it. `owner_of` names the holder
        of another CURVE key, if it is listed at all.
        """
        admitted = {curve_public(key).hex(): id for id, key in keys.items()}

        def authenticate(request: list[bytes]) -> None:
            version, number, _, origin, _, _, *credentials = request
            key = b"".join(credentials)
            if not (known := key.hex() in admitted):
                owner, detail = owner_of(key), f"from {origin.decode(errors='replace')}"
                self.report.reject("unlisted_key" if owner is None else "not_a_peer", owner, detail)
            status, user = (b"200", key.hex().encode()) if known else (b"400", b"")
            authenticator.send_multipart([version, number, status, b"", user, b""])

        authenticator = self.new(zmq.REP)
        authenticator.bind("inproc://zeromq.zap.01")
        self.drain(authenticator, authenticate)
        socket.curve_server = True
        socket.curve_secretkey = self.identity.curve_secret
        socket.maxmsgsize = HARD_LIMIT_BYTES
        socket.backlog = max(len(keys), 128)
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 30
        try:
            place = bindable(address)
            socket.ipv6 = "[" in place or "*" in place
            socket.bind(place)
        except (OSError, UnicodeError):
            raise ListenError(f"cannot listen on {address}: its host name is not known") from None
        except zmq.ZMQError as error:
            raise ListenError(f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}") from None
        return admitted

    def watch(self, socket: Socket, call: Callable[[], None] | None) -> None:
        """ZeroMQ's descriptors signal edges, so `call` must drain the socket. None ends the watch."""
        if call and socket not in self._watched:
            self._watched[socket] = socket.fileno()
            self.loop.add_reader(self._watched[socket], call)
        elif not call and socket in self._watched:
            self.loop.remove_reader(self._watched.pop(socket))

    def drain(self, socket: Socket, handle: Callable[[list[bytes]], None]) -> None:
        def drain() -> None:
            while not socket.closed and readable(socket):
                handle(socket.recv_multipart())
            if self.report.events:
                self.wake()

        self.watch(socket, drain)
        self.loop.call_soon(drain)

    def close(self, lines: Iterable["Dialler"] = ()) -> None:
        """Gives the lines' queued messages a moment to leave."""
        for socket in list(self._watched):
            self.watch(socket, None)
        for line in lines:
            line.close()
        self.context.destroy(0)


class Dialler:
    """A socket that dials one contact, and does so again whatever breaks the connection."""

    socket: Socket

    def __init__(self, sockets: Sockets, kind: int, name: str, contact: Contact, patience_s: float) -> None:
        self.trouble = ""
        """What to tell, if no handshake has succeeded since one failed over keys."""
        self.refused = False
        """Whether the contact has ever turned our key away."""
        self._sockets, self._kind, self._name, self._contact = sockets, kind, name, contact
        self._retry_ms = max(int(100 * patience_s), 1000)
        self._hang_ups, self._connected_at = 0, 0.0
        self._lookup = Lookup(contact.address, self._move) if has_host_name(contact.address) else None
        self._endpoint = None if self._lookup else contact.address
        self._unaddressed: list[bytes] = []
        self._dial()

    def send(self, message: bytes) -> None:
        """What cannot be queued is dropped, and recovered like any other loss."""
        try:
            BareSocket.send(self.socket, message, NOW)
        except zmq.Again:
            if self._endpoint is None and len(self._unaddressed) < QUEUE:
                self._unaddressed.append(message)
            else:
                self._sockets.report.counters["dropped"] += 1

    def close(self, *, linger: bool = True) -> None:
        if self._lookup:
            self._lookup.stop()
        self._sockets.watch(self.socket, None)
        self.socket.close(_LINGER_MS * linger)

    def _dial(self) -> None:
        sockets = self._sockets
        socket = self.socket = sockets.new(self._kind)
        socket.curve_serverkey = curve_public(self._contact.public_key)
        socket.curve_publickey = sockets.identity.curve_public
        socket.curve_secretkey = sockets.identity.curve_secret
        socket.sndhwm = socket.rcvhwm = QUEUE
        socket.maxmsgsize = HARD_LIMIT_BYTES
        if self._contact.address.startswith("tcp://"):
            # After a partition TCP's own back-off could outlast the patience, so reconnect instead.
            socket.tcp_maxrt = socket.connect_timeout = self._retry_ms
            socket.reconnect_ivl_max = min(self._retry_ms // 4, _LONGEST_PAUSE_MS)
            self._monitor = socket.get_monitor_socket(_WATCHED)
            sockets.drain(self._monitor, self._on_monitor)
        if self._kind == zmq.DEALER:
            sockets.watch(socket, lambda: sockets.wake())
        if self._endpoint:
            self._connect(self._endpoint)
        elif self._lookup:
            self._lookup.start()

    def _connect(self, endpoint: str) -> None:
        self._endpoint, self.socket.ipv6 = endpoint, "[" in endpoint
        self.socket.connect(endpoint)

    def _move(self, endpoint: str) -> None:
        """A name has resolved. A container that is restarted may come back under another address."""
        if self._sockets.context.closed or endpoint == self._endpoint:
            return
        if self._endpoint:
            with suppress(zmq.ZMQError):  # ZeroMQ has already dropped it after a refusal.
                self.socket.disconnect(self._endpoint)
        self._connect(endpoint)
        while self._unaddressed:
            self.send(self._unaddressed.pop(0))
        self._sockets.wake()

    def _on_monitor(self, parts: list[bytes]) -> None:
        event = parse_monitor_message(parts)["event"]
        if event == zmq.EVENT_CONNECTED:
            self._connected_at = self._sockets.loop.time()
        elif event != zmq.EVENT_CONNECT_RETRIED:
            self._on_handshake(event)
        elif self._lookup:
            self._lookup.start()

    def _on_handshake(self, event: int) -> None:
        name, prompt = self._name, self._sockets.loop.time() - self._connected_at < _PROMPT_S
        self._hang_ups = self._hang_ups + 1 if event == _HUNG_UP and prompt else 0
        if event == _SUCCEEDED:
            self.trouble = ""
        elif event == _REFUSED:
            self.refused = True
            self._doubt(f"{name!r} refuses our key: its files hold a stale public key for us")
        elif event == _GARBLED or self._hang_ups >= _HANG_UPS:
            self._doubt(f"{name!r} fails the handshake: our files may hold a stale public key for it")
        if event in (_REFUSED, _GARBLED):
            # ZeroMQ never dials again after these, but the contact may come back with mended files.
            self._sockets.watch(self._monitor, None)
            self.socket.disable_monitor()
            self._monitor.close()
            self._sockets.loop.call_later(_REDIAL_S, self._redial)

    def _redial(self) -> None:
        if not self._sockets.context.closed:
            self._sockets.watch(self.socket, None)
            self.socket.close()
            self._dial()

    def _doubt(self, message: str) -> None:
        if not self.trouble:
            self._sockets.report.log("key_mismatch", peer=self._name, detail=message)
        self.trouble = message
