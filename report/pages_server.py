"""A small HTTP server for pages. It answers fixed addresses, and never maps a request to a file."""

import ipaddress
import socket
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import parse_qs, urlsplit

HTML, JSON = "text/html; charset=utf-8", "application/json"
Fields: TypeAlias = dict[str, list[str]]
_LONGEST_FORM = 4096


class Reply(NamedTuple):
    content_type: str
    body: str
    status: HTTPStatus = HTTPStatus.OK


class PagesServer(ThreadingHTTPServer):
    def __init__(self, host: str, port: int) -> None:
        self.host = host
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)

    @property
    def url(self) -> str:
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://{f'[{host}]' if ':' in host else host}:{self.server_port}/"

    def reply(self, path: str, query: Fields) -> Reply | None:
        raise NotImplementedError

    def submit(self, path: str, form: Fields) -> Reply | None:
        """A reply of `SEE_OTHER` sends the browser back to the first page."""
        return Reply(HTML, "", HTTPStatus.NOT_IMPLEMENTED)


class _Handler(BaseHTTPRequestHandler):
    server: PagesServer
    timeout = 10

    def do_GET(self) -> None:
        if self._is_addressed_to_us():
            path, _, query = self.path.partition("?")
            self._send(self.server.reply(path, parse_qs(query)))

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "0")
        if not length.isdecimal() or int(length) > _LONGEST_FORM:
            self.send_error(HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        elif self._is_addressed_to_us():
            form = parse_qs(self.rfile.read(int(length)).decode(errors="replace"))
            self._send(self.server.submit(self.path, form))

    def _send(self, reply: Reply | None) -> None:
        if reply is None:
            self.send_error(HTTPStatus.NOT_FOUND)
            return
        body = reply.body.encode(errors="backslashreplace")
        self.send_response(reply.status)
        if reply.status == HTTPStatus.SEE_OTHER:
            self.send_header("Location", "./")
        self.send_header("Content-Type", reply.content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)

    def _is_addressed_to_us(self) -> bool:
        """A web site can point its own name at 127.0.0.1 to read local pages, so refuse unknown names."""
        with suppress(ValueError):
            name = urlsplit(f"//{self.headers.get('Host', '')}").hostname or ""
            own = socket.gethostname().lower()
            if name in ("localhost", self.server.host.lower(), own, f"{own}.local") or ipaddress.ip_address(
                name
            ):
                return True
        self.send_error(HTTPStatus.FORBIDDEN, "Use the address that peerwatt printed")
        return False

    def handle(self) -> None:
        with suppress(ConnectionError):  # The tab was closed.
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """A page polls every second, which is not worth a line."""
