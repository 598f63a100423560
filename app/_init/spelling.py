"""Values and remarks as TOML spells them."""

import textwrap
from collections.abc import Iterable, Iterator

import tomlkit


def quoted(text: str) -> str:
    return tomlkit.string(text).as_string()


def comments(remarks: Iterable[str]) -> Iterator[str]:
    for remark in remarks:
        text = "".join(character if character.isprintable() else " " for character in remark)
        yield from textwrap.wrap(text, 108, initial_indent="# ", subsequent_indent="#   ")


def inline(value: object) -> str:
    if isinstance(value, dict):
        keys = {key: key if key.isidentifier() and key.isascii() else quoted(key) for key in value}
        return "{ " + ", ".join(f"{keys[key]} = {inline(each)}" for key, each in value.items()) + " }"
    return quoted(value) if isinstance(value, str) else str(value).casefold()
