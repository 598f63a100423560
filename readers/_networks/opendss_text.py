"""The lines and words of an OpenDSS script, and the files that it names."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_QUOTED = "|".join(f"{re.escape(a)}[^{re.escape(b)}]*{re.escape(b)}?" for a, b in _QUOTES.items())
_WORD = re.compile(rf" *(?:(?P<comment>!|//)|(?P<word>{_QUOTED}|(?:[^ ,=!/]|/(?!/))*) *(?P<after>[,=]?))")
_BLANKS = re.compile(r"[\s\x00-\x1f\x7f\ufeff]")
_VARIABLE = re.compile(r"@[^.^]+")


class Word(NamedTuple):
    """`name=value`, or a value on its own. A quoted number may be a formula, so the quote is kept."""

    name: str
    value: str
    quote: str = ""

    @property
    def spelt(self) -> str:
        return self.quote + self.value + _QUOTES.get(self.quote, "")


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line outside block comments, which OpenDSS takes to span whole lines."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), start=1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if not in_comment:
            yield number, line
        in_comment = in_comment and "*/" not in line


def words(line: str, variables: Mapping[str, Word]) -> list[Word]:
    """Spelt out again, each is one word to the engine too: no value holds what would end it."""
    found, name = [], None
    for match in _WORD.finditer(_BLANKS.sub(" ", line)):
        if match["comment"]:
            break
        text = match["word"]
        if match["after"] == "=" and name is None:
            name = text.lower()
        elif text:
            quote = text[0] if text[0] in _QUOTES else ""
            value = text[1:].removesuffix(_QUOTES[quote]) if quote else text
            found.append(_substituted(Word(name or "", value, quote), variables))
            name = None
        else:
            name = None
    return found


def _substituted(word: Word, variables: Mapping[str, Word]) -> Word:
    match = _VARIABLE.match(word.value)
    if not match or (known := variables.get(match[0].lower())) is None:
        return word
    value = known.value + word.value[match.end() :]
    if not known.quote and not word.quote:
        return Word(word.name, value)
    # With any closing mark taken out, neither part can end the other's quote.
    quote = known.quote or word.quote
    return Word(word.name, value.replace(_QUOTES[quote], ""), quote)


def completed(word: str, known: Iterable[str]) -> str | None:
    """OpenDSS accepts any start of a name, and takes the first that fits."""
    names = list(known)
    return word if word in names else next((name for name in names if word and name.startswith(word)), None)


def locate(folder: Path, name: str) -> Path | None:
    """The file or folder that Windows would find: either slash, any letter case."""
    name = name.strip().replace("\\", "/")
    path = Path("/") if name.startswith("/") else folder
    try:
        for part in filter(None, name.split("/")):
            if (path / part).exists():
                path = path / part
            elif matches := sorted(p for p in path.iterdir() if p.name.casefold() == part.casefold()):
                path = matches[0]
            else:
                return None
    except OSError:
        return None
    return path
