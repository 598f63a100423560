"""Bytes to text, for every reader: the one place that knows about encodings."""

import codecs
import re
import stat
import unicodedata
from pathlib import Path

from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._limits import MAX_FILE_BYTES
from peerwatt.schema._wording import suggest

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_RESAVE = "Save it as UTF-8 text"


def loose(name: str) -> str:
    """A header without its letter case, spaces and joining marks."""
    return re.sub(r"^#|[\s_.\-\ufeff\u200b\ufdd0]", "", unicodedata.normalize("NFKC", name).casefold())


def refusal(path: Path | str, message: str, remedy: str = "") -> InputError:
    """An error about a file as a whole."""
    return InputError(Problem(str(path), "", message, remedy))


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise refusal(path, "is not a regular file", "Name a file, not a folder, pipe or device")
        if status.st_size > limit:
            size = f"has {status.st_size / 2**20:,.0f} MiB, and the limit is {limit / 2**20:,.0f} MiB"
            raise refusal(path, size, "Keep only the part that is needed")
        return path.read_bytes()
    except FileNotFoundError:
        beside = [entry.name for entry in path.parent.glob("*")]
        raise refusal(path, "there is no such file", suggest(path.name, beside) or "Check the path") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise refusal(path, f"cannot be read: {cause}", "Check the path and its permissions") from None


def read_text(path: Path, *, limit: int = MAX_FILE_BYTES, notes: list[str] | None = None) -> str:
    """The file's text with `\\n` line ends. If a code page had to be assumed, `notes` is told."""
    return decode(read_bytes(path, limit), path, notes=notes)


def decode(data: bytes, path: Path, *, encoding: str | None = None, notes: list[str] | None = None) -> str:
    """What the bytes mark themselves comes first, then `encoding`, then UTF-8, then Windows-1252."""
    chosen = _marked(data) or encoding
    try:
        text = data.decode(chosen) if chosen else _unmarked(data, path, notes)
    except LookupError:
        raise refusal(path, f"the encoding {encoding!r} is unknown", "Use a name such as cp1250") from None
    except UnicodeError as error:
        where = f" at byte {error.start}" if isinstance(error, UnicodeDecodeError) else ""
        raise refusal(path, f"is not valid {chosen}{where}", _RESAVE) from None
    # Old Windows tools end a file with Ctrl-Z, and some loggers pad it with zero bytes.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise refusal(path, "holds binary data, not text", _RESAVE)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _unmarked(data: bytes, path: Path, notes: list[str] | None) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    lenient = data.decode("utf-8", errors="replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", lenient)) >= lenient.count("\ufffd"):
        raise refusal(
            path, f"is UTF-8 but for stray bytes, the first in line {line}", "Retype that character"
        )
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        remedy = f'{_RESAVE}, or give a table its code page, such as encoding = "cp1250"'
        raise refusal(path, f"is neither UTF-8 nor Windows-1252: see line {line}", remedy) from None
    if notes is not None:
        notes.append(f"{path.name} is not UTF-8 (see line {line}), so it was read as Windows-1252")
    return text
