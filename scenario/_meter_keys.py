"""`--set [NAME:]KEY=VALUE` for meter exports: the keys of a series, for all files or for one member's."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from peerwatt.readers._columns.roles import SIDES
from peerwatt.readers._references import Reference
from peerwatt.scenario._overrides import OPTION, Override
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import show, suggest

_SETTING = re.compile(r"(?:(.+?):)??([a-z_]+[.=].*)", re.DOTALL)
_KEYS = sorted({*Reference.model_fields, *SIDES} - {"file"})
_NAMES_A_KEY = re.compile(rf"\b(?:(?:[sS]et|[aA]dd|with) ({'|'.join(_KEYS)})\b|({'|'.join(_KEYS)}) = )")
_HOW = f"Give a key as {OPTION} KEY=VALUE, or for one household as {OPTION} NAME:KEY=VALUE"


class MeterKeys:
    def __init__(self, settings: Sequence[str], names: Collection[str]) -> None:
        self._keys: dict[str | None, dict[str, Any]] = {}
        for text in settings:
            name, key, value = _parse(text)
            if name is not None and name not in names:
                raise InputError(Problem(OPTION, text, f"there is no {show(name)}", suggest(name, names)))
            own = self._keys.setdefault(name, {})
            own[key] = own[key] + value if key in SIDES and key in own else value
        self.shared = self._keys.get(None, {})

    def __bool__(self) -> bool:
        return bool(self._keys)

    def of(self, name: str) -> dict[str, Any]:
        """`drawn` and `fed` list columns. The rest are as in `{ series = … }`."""
        return self.shared | self._keys.get(name, {})


def _parse(text: str) -> tuple[str | None, str, Any]:
    if not (match := _SETTING.fullmatch(text)):
        raise InputError(Problem(OPTION, show(text), "is not KEY=VALUE", "Write it like stamps=end"))
    setting, raw = Override.parse(match[2], Path()), match[2].partition("=")[2].strip()
    key, *inner = setting.parts
    if key not in _KEYS:
        raise InputError(Problem(OPTION, key, "is no key of a series", suggest(key, _KEYS)))
    as_text = setting.value if isinstance(setting.value, str) else raw
    if key in (*SIDES, "series"):
        columns = list(map(str, setting.value)) if isinstance(setting.value, list) else [as_text]
        return match[1], "drawn" if key == "series" else key, columns
    if key == "exporter" and as_text.endswith(".toml"):
        return match[1], key, str(Path(as_text).absolute())
    message = ""
    for value in ({".".join(inner): as_text},) if inner else (setting.value, as_text):
        try:
            Reference.model_validate({"series": "", key: value})
        except ValidationError as error:
            message = message or error.errors()[0]["msg"]
        else:
            return match[1], key, value
    raise InputError(Problem(OPTION, key, f"cannot be {show(raw)}", message))


def with_hint(notes: Iterable[str]) -> list[str]:
    """Notes name keys as a scenario would hold them, so a last one says how a command takes them."""
    notes = list(dict.fromkeys(notes))
    return notes + [_HOW] * any(map(_NAMES_A_KEY.search, notes))


@contextmanager
def hinting() -> Iterator[None]:
    """The same for a refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(
            replace(one, remedy=f"{one.remedy}. {_HOW}") if _NAMES_A_KEY.search(one.remedy) else one
            for one in error.problems
        ) from None
