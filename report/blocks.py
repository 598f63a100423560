"""What a page is made of. All text here is plain: the template and the chart helpers escape it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

Tone: TypeAlias = Literal["good", "bad", "warn", "plain"]
Json: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Card:
    """One question of those that a reader comes with, and its answer."""

    question: str
    answer: str
    detail: str = ""
    tone: Tone = "plain"


@dataclass(frozen=True)
class Views:
    """Lets the reader step through intervals or pick a party."""

    name: str
    labels: Sequence[str]
    traces: Sequence[Sequence[Json]]
    """For each label, its traces. Each is laid over the chart's own trace at that position, if it has one."""
    start: int = 0
    slider: bool = False


@dataclass(frozen=True)
class Chart:
    """A plotly figure."""

    kind: ClassVar[str] = "chart"
    title: str
    traces: Sequence[Json]
    layout: Json
    note: str = ""
    views: Views | None = None
    wide: bool = False
    height: int = 300


@dataclass(frozen=True)
class Number:
    """A table cell that is shown as `text` and sorted by `value`."""

    value: float
    text: str


@dataclass(frozen=True)
class Folded:
    """A table cell whose `lines` are shown on request."""

    label: str
    lines: Sequence[str]


Cell: TypeAlias = str | Number | Folded


@dataclass(frozen=True)
class Listing:
    kind: ClassVar[str] = "listing"
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""
    wide: bool = False

    @property
    def numeric(self) -> list[bool]:
        return [any(isinstance(row[at], Number) for row in self.rows) for at in range(len(self.columns))]


@dataclass(frozen=True)
class Tiles:
    """Many small cards, such as one a participant."""

    kind: ClassVar[str] = "tiles"
    title: str
    tiles: Sequence[Card]
    note: str = ""
    wide: bool = True


@dataclass(frozen=True)
class Remark:
    kind: ClassVar[str] = "remark"
    note: str
    title: str = ""
    wide: bool = True


Block: TypeAlias = Chart | Listing | Tiles | Remark


@dataclass(frozen=True)
class Chapter:
    title: str
    blocks: Sequence[Block]
    """In a comparison, they come in pairs: the first run's, then the second's."""
    paired: bool = False


@dataclass(frozen=True)
class Answer:
    cards: Sequence[Card]
    notes: Sequence[str] = ()
    label: str = ""
    """Which run this is, in a comparison."""


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    answers: Sequence[Answer]
    sections: Sequence[Chapter]
    facts: Sequence[str] = ()
    notices: Sequence[str] = ()
    """Sources and terms of the data."""
    report_link: bool = False
    verifiable: bool = True
