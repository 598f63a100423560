"""Ids come from users and peers, so wherever one is shown it must stay inert text."""

import json
import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

NO_BREAK = "\N{NO-BREAK SPACE}"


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
