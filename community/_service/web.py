"""A service's pages, its health check, and the token that every change takes."""

import hmac
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Any, Protocol

from peerwatt._report.blocks import Answer, Card, Page
from peerwatt._report.pages_server import HTML, JSON, Fields, PagesServer, Reply
from peerwatt._report.render import content, render
from peerwatt.community._files.market import digest
from peerwatt.community._service.history import History
from peerwatt.deploy._files import write_whole
from peerwatt.outcome._text import json_data, json_text
from peerwatt.schema._errors import InputError, Problem

TOKEN, URL = "token", "pages.url"
HOST_PORT, MEMBER_PORT = 7401, 7402
_STUCK_S = 120
"""A service that has not been round its loop for so long is unhealthy."""


class Site(Protocol):
    """Its methods run in the server's threads, each with a history of its own."""

    looked_at: float
    """When its loop last came round, by `time.monotonic`."""

    def health(self) -> dict[str, Any]:
        """Under `troubles`, what is wrong."""

    def page(self, history: History) -> Page: ...

    def controls(self, history: History) -> str: ...

    def document(self, history: History, path: str) -> Reply | None: ...

    def change(self, history: History, form: dict[str, str]) -> None:
        """Raises `ValueError` with words for the owner."""


class _Server(PagesServer):
    def __init__(self, host: str, port: int, folder: Path, site: Site) -> None:
        super().__init__(host, port)
        if not (folder / TOKEN).exists():
            write_whole(folder / TOKEN, secrets.token_urlsafe(18) + "\n", 0o600)
        self._folder, self._site, self._lock = folder, site, threading.Lock()

    def reply(self, path: str, query: Fields) -> Reply | None:
        site = self._site
        if path == "/health":
            health = site.health()
            if time.monotonic() > site.looked_at + _STUCK_S:
                health["troubles"] = [*health["troubles"], "the service is stuck"]
            status = HTTPStatus.SERVICE_UNAVAILABLE if health["troubles"] else HTTPStatus.OK
            return Reply(JSON, json_text({"ok": not health["troubles"], **health}), status)
        with self._lock, History(self._folder) as history:  # One at a time, since a page takes memory.
            if path == "/":
                return Reply(HTML, render(site.page(history), live=True, controls=site.controls(history)))
            if path == "/state.json":
                state = json_data(content(site.page(history)))
                version = digest(state)[:16]
                news = {} if query.get("shown") == [version] else state
                return Reply(JSON, json_text({"version": version, **news}, indent=None))
            return site.document(history, path)

    def submit(self, path: str, form: Fields) -> Reply | None:
        if path != "/change":
            return None
        fields, token = {key: values[0] for key, values in form.items()}, self._folder / TOKEN
        expected = token.read_bytes().strip()
        if not expected or not hmac.compare_digest(fields.get("token", "").strip().encode(), expected):
            return _refusal(
                f"The token is wrong. It is in the file {TOKEN} of your folder.", HTTPStatus.FORBIDDEN
            )
        try:
            with History(self._folder) as history:
                self._site.change(history, fields)
        except ValueError as error:
            return _refusal(str(error), HTTPStatus.BAD_REQUEST)
        return Reply(HTML, "", HTTPStatus.SEE_OTHER)


def _refusal(why: str, status: HTTPStatus) -> Reply:
    card = Card("Was anything changed?", "No", f"{why} Go back, and try again.", "bad")
    return Reply(HTML, render(Page("Not changed", "", [Answer([card])], [], verifiable=False)), status)


@contextmanager
def serving(site: Site, folder: Path, address: str | None, usual_port: int) -> Iterator[str]:
    """Gives the pages' address. With none asked for, it is on loopback, at the usual port if that is free."""
    host, _, port = (address or f"127.0.0.1:{usual_port}").rpartition(":")
    try:
        server = _Server(host.strip("[]") or "127.0.0.1", int(port), folder, site)
    except (OSError, OverflowError, ValueError) as error:
        if address:
            raise InputError(
                Problem("", "--pages", f"cannot listen there ({error})", "Write HOST:PORT")
            ) from None
        server = _Server(host, 0, folder, site)
    with server:
        write_whole(folder / URL, server.url + "\n")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.url
        finally:
            server.shutdown()
