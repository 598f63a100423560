"""Reads what a device has sent: a plain value, a JSON object, or a list of those with their times."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, tzinfo
from typing import Any

from peerwatt.community._service.home.links import Letter
from peerwatt.community._service.home.settings import UNITS, Input, Quantity
from peerwatt.schema._wording import show

_SILENT = ("", "unavailable", "unknown", "none", "null", "nan")
"""What Home Assistant and others send when they have no reading."""
_YES = ("1", "1.0", "true", "on", "yes", "connected", "plugged", "charging", "b", "c")
_NO = ("0", "0.0", "false", "off", "no", "disconnected", "unplugged", "a")
"""The letters are the states of a charger in IEC 61851."""
_MILLISECONDS_FROM = 1e11


def samples_in(
    letter: Letter, source: Input, quantity: Quantity, zone: tzinfo
) -> Iterator[tuple[float, float]]:
    """Each time and value. Raises `ValueError`, with words for the owner."""
    payload = decoded(letter.payload)
    for entry in payload if isinstance(payload, list) and source.time else [payload]:
        value = _at(entry, source.key, "key") if isinstance(entry, dict | list) else entry
        if str(value).strip().lower() in _SILENT:
            continue
        when = _instant(_at(entry, source.time, "time"), zone) if source.time else letter.at
        if when is not None:
            reading = truth(value) if quantity == "plug" else number(value)
            yield when, reading * source.scale * UNITS[quantity][source.unit]


def decoded(payload: bytes) -> Any:
    text = payload.decode(errors="replace").strip()
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    return text


def number(value: Any) -> float:
    with suppress(ValueError, TypeError, OverflowError):
        if not isinstance(value, bool) and math.isfinite(figure := float(value)):
            return figure
    raise ValueError(f"{_quoted(value)} is no number")


def truth(value: Any) -> bool:
    if (word := str(value).strip().lower()) not in (*_YES, *_NO):
        raise ValueError(f"{_quoted(value)} is neither on nor off")
    return word in _YES


def _at(entry: Any, path: str, setting: str) -> Any:
    """A key may itself hold dots, as the codes of a meter's registers do."""
    node, rest = entry, path
    while rest:
        node = {str(at): one for at, one in enumerate(node)} if isinstance(node, list) else node
        keys = node if isinstance(node, dict) else ()
        key = max((key for key in keys if rest == key or rest.startswith(f"{key}.")), key=len, default=None)
        if key is None:
            raise ValueError(f"{_quoted(entry)} has no {show(path)}: see its {setting} in [home.input]")
        node, rest = node[key], rest[len(key) + 1 :]
    return node


def _instant(value: Any, zone: tzinfo) -> float:
    """A time that states no offset is on the community's clock."""
    with suppress(ValueError):
        return seconds / 1000 if (seconds := number(value)) > _MILLISECONDS_FROM else seconds
    try:
        moment = datetime.fromisoformat(str(value))
        return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
    except (ValueError, OverflowError):
        raise ValueError(f"{_quoted(value)} is no time in the form 2026-06-01T12:00:00") from None


def _quoted(value: Any) -> str:
    return repr(str(value)[:40])
