"""Where each fact about a column comes from.

A key that the user sets comes first, then what the file states, then what is known of its exporter. The rest
is assumed. An assumption that could change a value leaves a note, which names the key that settles it. Such
a note tells of the table and never of the horizon, so it reads the same on every day.
"""

from typing import Literal, TypeAlias, TypeVar

Source: TypeAlias = Literal["key", "file", "exporter", "assumed"]
Kind: TypeAlias = Literal["power", "pv", "price", "other"]
"""What a series stands for. `pv` is power that needs the sun."""

_T = TypeVar("_T")


def settled(key: _T | None, file: _T | None, exporter: _T | None) -> tuple[_T | None, Source]:
    """The first of these that is given, and which that is."""
    if key is not None:
        return key, "key"
    if file is not None:
        return file, "file"
    return exporter, "assumed" if exporter is None else "exporter"
