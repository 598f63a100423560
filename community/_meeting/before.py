"""Finds the result that an owner's stores start from, also after days without a market."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from peerwatt.outcome._clock import clock, gap_between
from peerwatt.outcome._stored import MEMBER, StoredResult, open_result
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError


def last_known(folder: Path, member: str) -> tuple[StoredResult | None, list[str]]:
    """The result in `folder`, or else the latest beside it that this member cleared. Also the notes."""
    if folder.exists() and (named := open_result(folder)).has("devices.csv"):
        return named, []
    found = max(_cleared(folder.parent, member), key=lambda one: clock(one.scenario.horizon, 0), default=None)
    start = f"as {found.folder} left them" if found else "as the owner's file says"
    return found, [f"{folder} holds no market that cleared, so the stores start {start}"]


def staleness(before: StoredResult | None, today: MarketScenario) -> Iterator[str]:
    if before and (gap := gap_between(before.scenario.horizon, today.horizon)):
        yield f"the stores start as {before.folder} left them, though nothing is known of them {gap}"


def _cleared(parent: Path, member: str) -> Iterator[StoredResult]:
    for folder in sorted(parent.glob("*/")):
        with suppress(InputError):
            result = open_result(folder)
            if result.side == MEMBER and result.summary.get("member") == member and result.has("devices.csv"):
                yield result
