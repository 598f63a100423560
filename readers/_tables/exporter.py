"""What is known of the programs and portals that write meter files. Each is described by one small file.

In the names of columns, letter case, accents, spaces, `_`, `-` and `.` do not matter.
"""

import re
import tomllib
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from fnmatch import translate
from functools import cache, lru_cache
from pathlib import Path
from typing import Literal

from pydantic import Field, ValidationError, field_validator

from peerwatt.readers._references import Unit
from peerwatt.readers._tables.zones import parse_zone
from peerwatt.readers._text import loose, read_text, refusal
from peerwatt.schema._faults import Fault, Origins, findings
from peerwatt.schema._values import Section
from peerwatt.schema._wording import show, suggest

DESCRIPTIONS = Path(__file__).parents[1] / "_exporters"
NONE = "none"
_MOST_BYTES = 2**16
_PROBED_CELLS = 40


class Quality(Section):
    column: str
    """The column that says how good each row's reading is."""
    missing: tuple[str, ...] = ()
    """Its words for no reading, whatever number stands in the row."""
    zero: tuple[str, ...] = ()
    """Its words for a row whose empty cell means 0."""
    estimated: tuple[str, ...] = ()
    """Its words for a reading that was not measured."""


class Exporter(Section):
    """It describes one portal's files. In a name, `*` stands for any text and `|` parts alternatives."""

    format_version: Literal[1]
    """Version of this file's format."""
    title: str
    """Whose files these are."""
    header: tuple[str, ...] = ()
    """Columns that all stand in the header. A file is recognised by them."""
    time: str | None = None
    """The time column."""
    timezones: tuple[str, ...] = ()
    """The zones that its times may be in. The horizon's is taken if it is among them, or else the first."""
    stamps: Literal["start", "end"] | None = None
    """Whether a row's time starts or ends its period."""
    day_first: bool | None = None
    """Whether 01/02/2024 is in February."""
    uneven: bool = False
    """Whether rows come at uneven times, and each holds until the next."""
    names: tuple[str, ...] = ()
    """In a table with rows for each series, the columns whose cells name the series."""
    values: str = "value"
    """In such a table, the column of values."""
    units: dict[str, Unit] = Field(default_factory=dict)
    """The unit of each series for which the file states none."""
    totals: tuple[str, ...] = ()
    """The series that are running totals."""
    drawn: tuple[str, ...] = ()
    """The series that add up to what the household drew."""
    fed: tuple[str, ...] = ()
    """The series that add up to what it fed in."""
    quality: Quality | None = None
    """How it marks missing and estimated readings."""

    @field_validator("timezones")
    @classmethod
    def _known_zones(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            parse_zone(name)
        return names

    def heads(self, cells: Sequence[str]) -> bool:
        """Whether this row is the header of one of its files."""
        return bool(self.header) and all(fits([one], cells[:_PROBED_CELLS]) for one in self.header)


def fits(patterns: Iterable[str], texts: Sequence[str]) -> bool:
    return any(_compiled(pattern).match(_plain(text)) for pattern in patterns for text in texts)


@lru_cache(maxsize=4096)
def _plain(text: str) -> str:
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", loose(text)))


@lru_cache(maxsize=1024)
def _compiled(pattern: str) -> re.Pattern[str]:
    choices = (re.sub(r"([\[?])", r"[\1]", choice) for choice in _plain(pattern).split("|"))
    return re.compile("|".join(map(translate, choices)))


@cache
def built_in() -> dict[str, Exporter]:
    """Those that ask most of a header come first."""
    found = {path.stem: _read(path) for path in sorted(DESCRIPTIONS.glob("*.toml"))}
    return dict(sorted(found.items(), key=lambda item: -len(item[1].header)))


def candidates(name: str | None, locate: Callable[[str], Path]) -> tuple[Exporter, ...] | Exporter:
    """The one that the key `exporter` names, or else all that a file may be recognised as."""
    if name is None or name == NONE:
        return () if name else tuple(built_in().values())
    if name.endswith(".toml"):
        return _read(locate(name))
    if name not in built_in():
        remedy = suggest(name, sorted(built_in())).rstrip("?") + ", or a description in a .toml file"
        raise Fault(f"there is no exporter {show(name)}", remedy)
    return built_in()[name]


def _read(path: Path) -> Exporter:
    try:
        data = tomllib.loads(read_text(path, limit=_MOST_BYTES))
    except (ValueError, RecursionError) as error:
        raise refusal(path, f"is not valid TOML: {error}", "Mend that line") from None
    try:
        return Exporter.model_validate(data)
    except ValidationError as error:
        raise Origins(str(path), data).error(list(findings(error, Exporter))) from None
