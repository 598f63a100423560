"""`--set KEY=VALUE`, applied to a scenario's data before it is validated.

A key is dotted, and a part in quotes may hold any character. In a list, a part picks an entry by its id, by
its position from 0 if the entries have no ids, or all entries with `*`. The value `null` removes the key.
"""

import copy
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._faults import label
from peerwatt.schema._rules import Loc
from peerwatt.schema._wording import show, suggest

OPTION = "--set"
_PART = r""" *("(?:[^"\\]|\\.)*"|'[^']*'|[^."'=][^.=]*) *"""
_SETTING = re.compile(rf"(?P<key>{_PART}(?:\.{_PART})*)=(?P<value>.*)", re.DOTALL)
_EVERY = "\0*"


@dataclass(frozen=True)
class Override:
    key: str
    parts: tuple[str, ...]
    value: Any
    """None removes."""

    @classmethod
    def parse(cls, text: str, base: Path) -> "Override":
        match = _SETTING.fullmatch(text)
        if not match:
            raise InputError(
                Problem(OPTION, show(text), "is not KEY=VALUE", "Write it like market.max_rounds=50")
            )
        parts = tuple(_unquote(part.strip()) for part in re.findall(rf"{_PART}\.?", match["key"]))
        raw = match["value"].strip()
        value = None if raw == "null" else _value(raw)
        if parts[-1] in ("path", "file") and isinstance(value, str):
            value = _from_shell(value, base)
        return cls(match["key"].strip(), parts, value)

    def apply(self, data: dict[str, Any]) -> list[Loc]:
        """Changes `data`, and returns where."""
        changed = list(self._descend(data, self.parts, (), tolerant=False))
        if not changed:
            raise self._error("matches nothing in the scenario", "Check the key")
        return changed

    def _descend(self, node: Any, parts: tuple[str, ...], loc: Loc, *, tolerant: bool) -> Iterator[Loc]:
        """Under a `*`, entries that lack a table on the way are passed over, and none is made."""
        part, rest = parts[0], parts[1:]
        places: list[Any]
        if isinstance(node, list):
            places = self._entries(node, part, tolerant)
        elif isinstance(node, dict):
            places = list(node) if part == _EVERY else [part]
        elif tolerant:
            return
        else:
            raise self._error(f"cannot reach into {show(node)}", "Set that key as a whole")
        for place in reversed(places):
            present = place in node if isinstance(node, dict) else place < len(node)
            if not present and (self.value is None or (rest and tolerant)):
                continue
            if not rest or not present:
                _put(node, place, _container(rest[0]) if rest else copy.deepcopy(self.value))
            if rest:
                yield from self._descend(
                    node[place], rest, (*loc, place), tolerant=tolerant or part == _EVERY
                )
            if not rest or not present:
                yield (*loc, place)

    def _entries(self, entries: list[Any], part: str, tolerant: bool) -> list[int]:
        if part == _EVERY:
            return list(range(len(entries)))
        labels = [label(entry) for entry in entries]
        if any(labels):
            found = [position for position, name in enumerate(labels) if name == part]
            if not found and not tolerant:
                raise self._error(f"nothing has the id {show(part)}", suggest(part, filter(None, labels)))
            return found
        if not part.isdecimal():
            raise self._error(
                f"{show(part)} stands where a list's position belongs", "Put a number from 0, or *, first"
            )
        if int(part) > len(entries) and not tolerant:
            raise self._error(
                f"there is no entry {part}", f"Positions count from 0, and {len(entries)} adds one"
            )
        return [int(part)] if int(part) <= len(entries) else []

    def _error(self, message: str, remedy: str) -> InputError:
        return InputError(Problem(OPTION, self.key, message, remedy))


def _container(next_part: str) -> Any:
    return [] if next_part.isdecimal() or next_part == _EVERY else {}


def _put(node: Any, place: Any, value: Any) -> None:
    if value is None:
        del node[place]
    elif isinstance(node, list) and place == len(node):
        node.append(value)
    else:
        node[place] = value


def _unquote(part: str) -> str:
    return _EVERY if part == "*" else str(_value(part)) if part.startswith(("'", '"')) else part


def _value(text: str) -> Any:
    """A TOML value, or else the text itself."""
    try:
        document = tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")
    except (ValueError, RecursionError):
        return text
    return document["value"] if len(document) == 1 else text


def _from_shell(path: str, base: Path) -> str:
    """A path typed in a shell may be relative to the shell's folder as well as to the scenario's."""
    try:
        return str(Path(path).absolute()) if not (base / path).exists() and Path(path).exists() else path
    except OSError:
        return path
