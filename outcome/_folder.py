"""Who may write in a result folder.

- A run locks its folder and puts `unfinished.json` in it, a summary whose status is `interrupted`.
  That file goes once `summary.json` is there, so a run that is killed leaves the truth behind.
- An earlier result is replaced only on request, and then only the files that it lists as its own.
"""

import fcntl
import itertools
import os
import re
import shutil
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from peerwatt.outcome._events import EVENTS
from peerwatt.outcome._files import read_json, write_json
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._writing import NO_ROOM, failure_text

FORMAT_VERSION = 1
SUMMARY = "summary.json"
UNFINISHED = "unfinished.json"
SCENARIO = "scenario"
REPORT = "report.html"
LEDGER = "ledger.json"
"""Only a folder of successive days has one."""

_ALWAYS_OURS = (SUMMARY, UNFINISHED, EVENTS, SCENARIO, REPORT, "participants")
_SET_ASIDE = ".replaced"


def new_folder(name: str, parent: Path = Path("results")) -> Path:
    """Makes `results/<name>-<time>`, with a number after it if another run was there first."""
    name = name.encode(sys.getfilesystemencoding(), "replace").decode(sys.getfilesystemencoding())
    stem = re.sub(r"[^\w.-]+", "_", name).strip("._-")[:60] or "run"
    stem += time.strftime("-%Y%m%d-%H%M%S")
    for number in itertools.count(1):
        folder = parent / (stem if number == 1 else f"{stem}-{number}")
        with _writable(folder):
            parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError):
                folder.mkdir()
                break
    return folder


@contextmanager
def claim(folder: Path, provisional: Mapping[str, Any], *, force: bool = False) -> Iterator[None]:
    """Holds `folder` for one run. If the run turns out to be bad input, the folder is put back as it was."""
    with ExitStack() as stack:
        with _writable(folder):
            made = not folder.exists()
            folder.mkdir(parents=True, exist_ok=True)
            _hold(folder, stack)
            _make_room(folder, force)
            write_json(folder / UNFINISHED, provisional)
        try:
            yield
        except InputError:
            _put_back(folder, remove=made)
            raise
        finally:
            shutil.rmtree(folder / _SET_ASIDE, ignore_errors=True)


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Holds a folder whose content a run goes on from."""
    with ExitStack() as stack:
        with _writable(folder):
            _hold(folder, stack)
        yield


def is_running(folder: Path) -> bool:
    """Whether a run on this machine holds the folder."""
    with ExitStack() as stack:
        return os.access(folder, os.R_OK) and not _lock(folder, fcntl.LOCK_SH, stack)


def is_summary(data: Any) -> bool:
    return isinstance(data, dict) and {"format_version", "scheme", "status"} <= data.keys()


def _lock(folder: Path, kind: int, stack: ExitStack) -> bool:
    descriptor = os.open(folder, os.O_RDONLY)
    stack.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        pass  # Some network file systems have no locks. The marker file still guards the folder.
    return True


def _hold(folder: Path, stack: ExitStack) -> None:
    for _ in range(30):  # `is_running` takes the lock for an instant
        if _lock(folder, fcntl.LOCK_EX, stack):
            return
        time.sleep(0.01)
    raise _refusal(folder, "another run is writing here", "Give another --out")


def _make_room(folder: Path, force: bool) -> None:
    if all(entry.name.startswith(".") for entry in folder.iterdir()):
        return
    earlier = earlier_summary(folder)
    if earlier is None:
        raise _refusal(folder, "holds files that are not a result", "Give an empty or a new folder as --out")
    if not force:
        raise _refusal(folder, "holds an earlier result", "Give another --out, or replace it with --force")
    ours = {*_ALWAYS_OURS, *map(str, earlier.get("files") or ())}
    aside = folder / _SET_ASIDE
    shutil.rmtree(aside, ignore_errors=True)
    aside.mkdir()
    # The summary goes first, so that it never stands beside half of its files.
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name != SUMMARY):
        if entry.name in ours:
            entry.rename(aside / entry.name)


def earlier_summary(folder: Path) -> dict[str, Any] | None:
    for name in (SUMMARY, UNFINISHED):
        with suppress(InputError):
            if is_summary(data := read_json(folder / name)):
                return dict(data)
    return None


def _put_back(folder: Path, *, remove: bool) -> None:
    for name in _ALWAYS_OURS:
        shutil.rmtree(folder / name, ignore_errors=True)
        (folder / name).unlink(missing_ok=True)
    for entry in sorted(folder.glob(f"{_SET_ASIDE}/*"), key=lambda entry: entry.name == SUMMARY):
        entry.rename(folder / entry.name)
    if remove:
        with suppress(OSError):
            folder.rmdir()


def _refusal(folder: Path, message: str, remedy: str) -> InputError:
    return InputError(Problem(str(folder), "", message, remedy))


@contextmanager
def _writable(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM:
            raise InputError(Problem("", "", failure_text(error))) from None
        raise _refusal(folder, f"cannot hold a result ({error.strerror})", "Give another --out") from None
