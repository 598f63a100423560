"""The live view's server."""

import secrets
import threading
from pathlib import Path

from peerwatt._report.live import Watcher
from peerwatt._report.pages_server import HTML, JSON, Fields, PagesServer, Reply
from peerwatt._report.render import content, render
from peerwatt._report.single import result_page
from peerwatt.outcome._text import json_text
from peerwatt.schema._errors import InputError, Problem


class LiveServer(PagesServer):
    """The folder is read only when a page asks, so an unwatched server costs the run nothing."""

    def __init__(self, folder: Path, host: str, port: int) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError(Problem(str(folder), "", "is not a folder", "Give the run's --out"))
        self._follower = Watcher(folder)
        self._lock = threading.Lock()
        self._epoch = secrets.token_hex(4)  # A page that outlives its server must not take old for new.
        try:
            super().__init__(host, port)
        except (OSError, OverflowError) as error:
            message = f"cannot listen on {host} port {port} ({getattr(error, 'strerror', error)})"
            raise InputError(Problem("", "", message, "Give another --port, or 0 for any free one")) from None

    def reply(self, path: str, query: Fields) -> Reply | None:
        with self._lock:
            version = f"{self._epoch}-{self._follower.look()}"
            if path == "/":
                return Reply(HTML, render(self._follower.page(), live=True))
            if path == "/state.json":
                news = {} if query.get("shown") == [version] else content(self._follower.page())
                return Reply(JSON, json_text({"version": version, **news}, indent=None))
            if path == "/report.html" and self._follower.result:
                return Reply(HTML, render(result_page(self._follower.result)))
        return None
