"""Ids come from users and peers, so wherever one is shown it must stay inert text."""

import hashlib
import json
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

NO_BREAK = "\N{NO-BREAK SPACE}"
_PLAIN = re.compile(r"[a-z0-9]+(-[a-z0-9]+)*")
_LONGEST = 24


def printable(text: object) -> str:
    """One line without control characters: they are spelled out, as in `\\x1b`."""
    line = str(text)
    if line.isprintable():
        return line
    return "".join(
        char if char.isprintable() or char == NO_BREAK else char.encode("unicode_escape").decode()
        for char in line
    )


def json_data(value: Any) -> Any:
    """Strict JSON data: arrays become lists, and numbers that are not finite become null."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): json_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_data(item) for item in value]
    if isinstance(value, PurePath):
        return str(value)
    return json_data(value.tolist()) if hasattr(value, "tolist") else value


def json_text(value: Any, *, indent: int | None = 2) -> str:
    separators = None if indent else (",", ":")
    return json.dumps(json_data(value), indent=indent, separators=separators, allow_nan=False)


def safe_name(id: str) -> str:
    """An id is any text, and never reaches a folder, service or host as it is.

    The name has lower-case letters, digits and hyphens. Distinct ids get distinct names, on any file system.
    """
    if len(id) <= _LONGEST and _PLAIN.fullmatch(id):
        return id
    stem = "-".join(re.findall(r"[a-z0-9]+", id.lower()))[:_LONGEST].strip("-") or "id"
    return f"{stem}--{hashlib.sha256(id.encode(errors='replace')).hexdigest()[:10]}"


def file_names(ids: Sequence[str]) -> dict[str, str]:
    """For files that people look for by id: the id itself, wherever every file system allows that."""
    alike = Counter(id.casefold() for id in ids)
    fit = {id for id in ids if re.fullmatch(r"\w[\w-]*", id, re.ASCII) and alike[id.casefold()] == 1}
    return {id: id if id in fit else safe_name(id) for id in ids}
