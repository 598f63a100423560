"""The system says that a disk is full, but not which file was being written."""

import errno
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Gives `path` to a failure to write that names no file."""
    try:
        yield
    except OSError as error:
        if error.filename is None and error.errno in (*NO_ROOM, errno.EIO):
            error.filename = str(path.resolve() if path.is_symlink() else path)
        raise


def write_text(path: Path, text: str) -> None:
    with naming(path):
        path.write_text(text, encoding="utf-8")


def failure_text(error: OSError) -> str:
    """Of a copy's two files, the second is the one that is written."""
    if isinstance(error, shutil.Error) and isinstance(failed := error.args[0], list):
        _, file, cause = failed[0]  # Of all the files in a folder.
        return f"{file}: cannot be written ({cause.partition(': ')[0].rpartition('] ')[2]})"
    if error.errno not in NO_ROOM:
        return str(error)
    file = error.filename2 or error.filename or "the standard output"
    return f"{file}: cannot be written ({error.strerror}). Make room there, or write elsewhere"
