"""Green Button's XML, in which North American utilities hand out readings.

A ReadingType gives the unit and the direction of some IntervalBlocks, and Atom links say of which. A block
with no such links belongs to the type before it.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from peerwatt.readers._tables.channels import Record, as_table
from peerwatt.readers._tables.table import InputTable
from peerwatt.readers._text import refusal

_UNITS = {"72": "Wh", "38": "W"}
_DIRECTIONS = {"": "delivered", "0": "delivered", "1": "delivered", "4": "net", "19": "received"}
_TOTALS = ("1", "3", "9")
"""The accumulation behaviours of a register."""


@dataclass(frozen=True)
class _Entry:
    links: dict[str, list[str]]
    element: Element

    def link(self, relation: str) -> str:
        return self.links.get(relation, [""])[0]


def is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<(?:\?xml|!|[\w:]+(?:>\s*<|\s+[\w:]+=))", text[:2000]))


def read_green_button(text: str, path: Path) -> InputTable:
    try:
        root = fromstring(text.lstrip())
    except DefusedXmlException:
        raise refusal(path, "declares XML entities, which are not read", "Download it again") from None
    except (ParseError, ValueError, LookupError) as error:
        raise refusal(path, f"is not sound XML: {error}", "Download it again, or as CSV") from None
    try:
        records = list(_records(root))
    except (ValueError, ArithmeticError, OSError) as error:
        message = f"is not sound Green Button data: {error}"
        raise refusal(path, message, "Download it again, or as CSV") from None
    if not records:
        message = "is XML, but holds no Green Button readings in Wh or W"
        raise refusal(path, message, "Download the readings as CSV or xlsx")
    return as_table(enumerate(records, 1), path, "green-button", meter="meter")


def _entries(root: Element) -> list[_Entry]:
    entries = []
    for element in root.findall(".//{*}entry") or [root]:
        links: dict[str, list[str]] = {}
        for link in element.findall("{*}link"):
            links.setdefault(link.get("rel", ""), []).append(link.get("href", "").rstrip("/"))
        entries.append(_Entry(links, element))
    return entries


def _records(root: Element) -> Iterator[Record]:
    entries = _entries(root)
    typed = [(one, kind) for one in entries if (kind := one.element.find(".//{*}ReadingType")) is not None]
    kinds = {entry.link("self"): kind for entry, kind in typed if entry.link("self")}
    for entry in entries:  # A MeterReading links to its type, and to where its blocks are.
        related = entry.links.get("related", [])
        if own := [kinds[link] for link in related if link in kinds and "ReadingType" in link]:
            kinds |= {
                link: own[0]
                for link in (entry.link("self"), *related)
                if link and "UsagePoint" not in link.split("/")[-2:]
            }
    latest = typed[0][1] if typed else None
    for entry in entries:
        latest = next(entry.element.iterfind(".//{*}ReadingType"), latest)
        address = entry.link("self")
        places = (
            address,
            entry.link("up"),
            address.rpartition("/")[0],
            address.partition("/IntervalBlock")[0],
        )
        kind = next((kinds[place] for place in places if place in kinds), latest)
        meter = re.search(r"UsagePoint/([^/]+)", address)
        for reading in entry.element.iterfind(".//{*}IntervalReading"):
            if kind is None:
                raise ValueError("no ReadingType gives the unit of its readings")
            if _text(kind, "uom") in _UNITS:
                yield _record(reading, kind, meter[1] if meter else "")


def _record(reading: Element, kind: Element, meter: str) -> Record:
    start = int(_text(reading, "start"))
    end = start + int(_text(reading, "duration") or _text(kind, "intervalLength"))
    flow, power = _text(kind, "flowDirection"), int(_text(kind, "powerOfTenMultiplier") or 0)
    unit, value = _UNITS[_text(kind, "uom")], _text(reading, "value")
    if abs(power) > 12 or not re.fullmatch(r"(?:[-+]?[0-9]{1,20}(?:\.[0-9]{1,20})?)?", value):
        raise ValueError(f"the reading at {start} is no number of a usual size")
    channel = _DIRECTIONS.get(flow, f"flow {flow}")
    channel += " power" if unit == "W" else " total" * (_text(kind, "accumulationBehaviour") in _TOTALS)
    begins, ends = (datetime.fromtimestamp(time, UTC).isoformat() for time in (start, end))
    scaled = value and f"{Decimal(value).scaleb(power):e}"
    return Record(begins, ends, meter, channel, scaled, unit, _text(reading, "quality"))


def _text(element: Element, name: str) -> str:
    return (element.findtext(f".//{{*}}{name}") or "").strip()
