"""A sweep's points: every combination of the values of its keys. Two keys are not the scenario's."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from peerwatt.protocol._faults import FaultError, parse_fault
from peerwatt.scenario._load import plain
from peerwatt.scenario._overrides import Override
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import show

SEED, FAULT = "seed", "fault"
NO_FAULT = "none"
MOST_POINTS = 1_000_000
Point: TypeAlias = dict[str, Any]

_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)
_RANGE = re.compile(r"(-?\d{1,19})\.\.(-?\d{1,19})")
# A fault has commas of its own, so a new one begins only at `KIND:`.
_NEXT_VALUE = re.compile(rf",\s*(?=\w+:|{NO_FAULT}\s*(?:,|$))")
_NEXT_FAULT = re.compile(r"\s+(?=\w+:)")


def points(vary: Mapping[str, Iterable[Any]]) -> list[Point]:
    """The last key changes fastest."""
    if not isinstance(vary, Mapping) or not vary:
        raise _refusal("", "names no key", "Give a key and its values, such as market.trade_fee=0,0.01")
    axes = {str(key): _axis(str(key), values) for key, values in vary.items()}
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise _refusal("", f"makes {count:,} points, and the limit is {MOST_POINTS:,}", "Split the sweep")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def settings_of(point: Point) -> dict[str, Any]:
    return {key: value for key, value in point.items() if key not in (SEED, FAULT)}


def faults_of(point: Point) -> list[str]:
    text = point.get(FAULT, NO_FAULT)
    return [] if text == NO_FAULT else _NEXT_FAULT.split(text)


def _axis(key: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise _refusal(key, f"is given {show(values)}", "Give a list of values")
    listed = [plain(value) for value in itertools.islice(values, MOST_POINTS + 1)]
    if not listed:
        raise _refusal(key, "has no values", "Give at least one")
    for seed in listed if key == SEED else ():
        if type(seed) is not int or not 0 <= seed < 2**63:
            raise _refusal(key, f"cannot be {show(seed)}", "Give whole numbers from 0, or a range like 0..9")
    return list(map(_faults_text, listed)) if key == FAULT else listed


def _faults_text(value: Any) -> str:
    text = " ".join(map(str, value)) if isinstance(value, list) else str(value or "").strip()
    for fault in faults_of({FAULT: text or NO_FAULT}):
        try:
            parse_fault(fault)
        except FaultError as error:
            raise _refusal(f"{FAULT}={fault}", str(error), "") from None
    return text or NO_FAULT


def parse_vary(texts: Sequence[str]) -> dict[str, list[Any]]:
    """Each text is `KEY=A,B,C`, and a value is read as `--set` reads it."""
    vary: dict[str, list[Any]] = {}
    for text in texts:
        key, *rest = _split(text, "=")
        key, listed = key.strip(), "=".join(rest).strip()
        if not key or not listed:
            raise _refusal(show(text), "is not KEY=A,B,C", "Write it like market.trade_fee=0,0.01")
        if key in vary:
            raise _refusal(key, "is given twice", "List all its values at once")
        vary[key] = _NEXT_VALUE.split(listed) if key == FAULT else list(_values(key, listed))
    return vary


def _values(key: str, listed: str) -> Iterator[Any]:
    for text in map(str.strip, _split(listed, ",")):
        ends = _RANGE.fullmatch(text)
        if not text or (ends and int(ends[1]) > int(ends[2])):
            raise _refusal(key, f"has an empty value or range in {show(listed)}", "Take it out")
        if ends:
            yield from range(int(ends[1]), int(ends[2]) + 1)[: MOST_POINTS + 1]
        else:
            yield Override.parse(f"value={text}", Path()).value


def _split(text: str, mark: str) -> list[str]:
    """At each mark that is outside quotes and brackets."""
    pieces, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == mark and not depth:
            pieces.append("")
        else:
            pieces[-1] += token
    return pieces


def _refusal(key: str, message: str, remedy: str) -> InputError:
    return InputError(Problem("--vary", key, message, remedy))
