"""Host names in addresses."""

import asyncio
import ipaddress
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

_AGAIN_S = 1.0  # Shorter finds a new address sooner, and asks the name server more often.


def has_host_name(address: str) -> bool:
    try:
        ipaddress.ip_address(_split(address)[0].strip("[]"))
    except ValueError:
        return address.startswith("tcp://")
    return False


def _split(address: str) -> tuple[str, str]:
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    return host, port


def bindable(address: str) -> str:
    """ZeroMQ binds to a number, an interface's name or `*`, but not to a host name. This may block."""
    host, port = _split(address)
    if not has_host_name(address) or host in ("*", *(name for _, name in socket.if_nameindex())):
        return address
    return _in_numbers(host, port)


def _in_numbers(host: str, port: str) -> str:
    """IPv4 first, which more networks route. Those who listen and those who dial choose alike."""
    answers = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    family, *_, (number, *_) = min(answers, key=lambda answer: answer[0] != socket.AF_INET)
    return f"tcp://{number if family == socket.AF_INET else f'[{number}]'}:{port}"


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
                address = _in_numbers(self._host, self._port)
            except (OSError, UnicodeError):
                self._stopped.wait(_AGAIN_S)
                continue
            self._not_before = time.monotonic() + _AGAIN_S
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._found, address)
            return
