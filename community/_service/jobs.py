"""What a service needs to keep running: a lock, a bound on its results, and a log."""

import fcntl
import shutil
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from peerwatt.outcome._text import printable
from peerwatt.schema._errors import InputError, Problem

MARKETS = "markets"
"""The folder with each market's result."""
_KEPT_RESULTS = 100


@contextmanager
def sole_use(folder: Path, name: str, *, wait: bool = False) -> Iterator[None]:
    """A job waits, since the child of a service that was killed may still be at the same work."""
    with (folder / f".{name}.lock").open("w") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise InputError(Problem(str(folder), "", "is being served already", "Stop that first")) from None
        yield


def prune_results(folder: Path) -> None:
    for old in sorted((folder / MARKETS).glob("*Z"))[:-_KEPT_RESULTS]:
        shutil.rmtree(old, ignore_errors=True)


class Troubles:
    """What is wrong now, by its subject. Each is logged when it begins, and not while it lasts."""

    def __init__(self, *, quiet: bool) -> None:
        self._quiet = quiet
        self.now: dict[str, str] = {}

    def say(self, line: str) -> None:
        if not self._quiet:
            print(printable(line), file=sys.stderr, flush=True)

    def note(self, subject: str, trouble: str) -> None:
        if trouble and trouble != self.now.get(subject):
            print(f"warning: {printable(trouble)}", file=sys.stderr, flush=True)
        # A page reads the dictionary from another thread.
        self.now = {key: text for key, text in (self.now | {subject: trouble}).items() if text}

    def blame(self, subject: str, error: Exception) -> None:
        if (text := told(error)) != self.now.get(subject) and not isinstance(error, InputError | OSError):
            traceback.print_exception(error)
        self.note(subject, text)

    @contextmanager
    def about(self, subject: str) -> Iterator[None]:
        """A fault in one duty must not end the others."""
        try:
            yield
        except Exception as error:
            self.blame(subject, error)
        else:
            if subject in self.now:
                self.note(subject, "")


def told(error: Exception) -> str:
    if isinstance(error, InputError):
        return "; ".join(map(str, error.problems[:3]))
    return str(error) if isinstance(error, OSError) else f"internal error: {error!r}"
