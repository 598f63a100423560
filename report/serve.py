"""The live view's server. It answers three fixed addresses, and never maps a request to a file."""

import ipaddress
import secrets
import socket
import threading
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from peerwatt._report.live import Watcher
from peerwatt._report.render import content, render
from peerwatt._report.single import result_page
from peerwatt.outcome._text import json_text
from peerwatt.schema._errors import InputError, Problem

_HTML = "text/html; charset=utf-8"


class LiveServer(ThreadingHTTPServer):
    """The folder is read only when a page asks, so an unwatched server costs the run nothing."""

    def __init__(self, folder: Path, host: str, port: int) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError(Problem(str(folder), "", "is not a folder", "Give the run's --out"))
        self.host = host
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._follower = Watcher(folder)
        self._lock = threading.Lock()
        self._epoch = secrets.token_hex(4)  # A page that outlives its server must not take old for new.
        try:
            super().__init__((host, port), _Handler)
        except (OSError, OverflowError) as error:
            message = f"cannot listen on {host} port {port} ({getattr(error, 'strerror', error)})"
            raise InputError(Problem("", "", message, "Give another --port, or 0 for any free one")) from None

    @property
    def url(self) -> str:
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://{f'[{host}]' if ':' in host else host}:{self.server_port}/"

    def reply(self, path: str, query: dict[str, list[str]]) -> tuple[str, str] | None:
        """The content type and the body."""
        with self._lock:
            version = f"{self._epoch}-{self._follower.look()}"
            if path == "/":
                return _HTML, render(self._follower.page(), live=True)
            if path == "/state.json":
                news = {} if query.get("shown") == [version] else content(self._follower.page())
                return "application/json", json_text({"version": version, **news}, indent=None)
            if path == "/report.html" and self._follower.result:
                return _HTML, render(result_page(self._follower.result))
        return None


class _Handler(BaseHTTPRequestHandler):
    server: LiveServer
    timeout = 10

    def do_GET(self) -> None:
        if not self._is_addressed_to_us():
            self.send_error(HTTPStatus.FORBIDDEN, "Use the address that peerwatt watch printed")
            return
        path, _, query = self.path.partition("?")
        reply = self.server.reply(path, parse_qs(query))
        if reply is None:
            self.send_error(HTTPStatus.NOT_FOUND)
            return
        body = reply[1].encode(errors="backslashreplace")
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", reply[0])
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)

    def _is_addressed_to_us(self) -> bool:
        """A web site can point its own name at 127.0.0.1 to read local pages, so refuse unknown names."""
        with suppress(ValueError):
            name = urlsplit(f"//{self.headers.get('Host', '')}").hostname or ""
            known = ("localhost", self.server.host.lower(), socket.gethostname().lower())
            return name in known or bool(ipaddress.ip_address(name))
        return False

    def handle(self) -> None:
        with suppress(ConnectionError):  # The tab was closed.
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """A page polls every second, which is not worth a line."""
