"""A replay's folder. Its plans are kept day by day, and its summary is written last."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt import __version__
from peerwatt._report import write_report
from peerwatt.community._replay.past import Past
from peerwatt.community._replay.plans import PLANS, Method, basis_of
from peerwatt.community._replay.walk import WAYS, Day, walk
from peerwatt.outcome._clock import clocks
from peerwatt.outcome._files import write_json, write_rows
from peerwatt.outcome._folder import (
    FORMAT_VERSION,
    REPORT,
    SUMMARY,
    UNFINISHED,
    claim,
    earlier_summary,
    holding,
)
from peerwatt.outcome._stored import StoredResult
from peerwatt.outcome._text import json_data
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import listing

_TABLES = ("members.csv", "months.csv", "days.csv", "meters.csv", "devices.csv")
_BY_MEMBER = ("alone", "pro_rata", "market", "received_kwh", "given_kwh", "steering_cost", "steering")
_LITTLE = 0.1
"""Steering that adds less than this share of the saving is hardly worth a computer in each home."""
_MOST_WARNINGS = 10


def replay(
    past: Past, method: Method, folder: Path, on_day: Callable[[int, Day], None], *, force: bool
) -> StoredResult:
    first, started = past.first, time.monotonic()
    ids = [agent.id for agent in first.members]
    about = {
        "format_version": FORMAT_VERSION,
        "scheme": first.scheme,
        "replay": {"method": method, "basis": basis_of(first, method)},
        "case": first.name,
        "status": "interrupted",
        "reason": "the same command, with this folder as --out, goes on from where it stopped",
        "currency": first.currency,
        "notice": first.notice,
        "rounds": 0,
        "total_cost": None,
        "traded_kwh": None,
        "messages": {},
        "cut_links": [],
        "expelled": [],
        "absent": [],
        "participants": [{"id": id} for id in ids],
        "peerwatt_version": __version__,
        "files": [*_TABLES, PLANS],
    }
    with _held(folder, about, force=force):
        days = list(walk(past, method, folder / PLANS, on_day))
        months = {month: _summed(list(own)) for month, own in groupby(days, lambda day: day.month)}
        _write_tables(folder, ids, days, months)
        summary = json_data(
            about | _figures(past, ids, days, months) | {"wall_s": round(time.monotonic() - started, 3)}
        )
        write_report(StoredResult(folder, summary))
        write_json(folder / SUMMARY, summary)
        (folder / UNFINISHED).unlink()
    return StoredResult(folder, summary)


@contextmanager
def _held(folder: Path, about: dict[str, Any], *, force: bool) -> Iterator[None]:
    earlier = (earlier_summary(folder) or {}).get("replay")
    if earlier and earlier != about["replay"] and not force:
        message = "holds a replay of another scenario, or by another method"
        raise InputError(Problem(str(folder), "", message, "Give another --out, or start again with --force"))
    if force or not earlier:
        with claim(folder, about, force=force):
            pass
    with holding(folder):
        write_json(folder / UNFINISHED, about)
        for name in (SUMMARY, REPORT):
            (folder / name).unlink(missing_ok=True)
        (folder / PLANS).mkdir(exist_ok=True)
        yield


def _summed(days: Sequence[Day]) -> dict[str, Any]:
    sums = {key: np.sum([day.figures[key] for day in days], axis=0) for key in days[0].figures}
    return sums | {"saving": sums["alone"] - sums["market"]}


def _write_tables(
    folder: Path, ids: Sequence[str], days: Sequence[Day], months: dict[str, dict[str, Any]]
) -> None:
    columns = (*_BY_MEMBER[:3], "saving", *_BY_MEMBER[3:])

    def by_member(sums: dict[str, Any]) -> Iterator[Sequence[Any]]:
        return zip(ids, *(sums[key].tolist() for key in columns), strict=True)

    write_rows(folder / "members.csv", ("agent", *columns), by_member(_summed(days)))
    by_month = ((month or None, *row) for month, sums in months.items() for row in by_member(sums))
    write_rows(folder / "months.csv", ("month", "agent", *columns), by_month)
    by_day = (
        (day.label, day.status, day.rounds, *(float(day.figures[way].sum()) for way in WAYS)) for day in days
    )
    write_rows(folder / "days.csv", ("day", "status", "rounds", *WAYS), by_day)
    meters = (
        (time or None, id, kw, day.label, at)
        for day in days
        for at, (time, own) in enumerate(zip(clocks(day.horizon), day.meters.T.tolist(), strict=True))
        for id, kw in zip(ids, own, strict=True)
    )
    write_rows(folder / "meters.csv", ("time", "agent", "p_kw", "day", "interval"), meters)
    devices = (
        (time or None, *names, float(kw[at]), day.label, at)
        for day in days
        for at, time in enumerate(clocks(day.horizon))
        for names, kw in day.devices.items()
    )
    write_rows(folder / "devices.csv", ("time", "agent", "device", "p_kw", "day", "interval"), devices)


def _figures(
    past: Past, ids: Sequence[str], days: Sequence[Day], months: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    sums, counts = _summed(days), Counter(day.status for day in days)
    costs = {way: float(sums[way].sum()) for way in WAYS}
    attainable, saving = costs["alone"] - costs["foresight"], costs["alone"] - costs["market"]
    warnings = [*past.skipped, *(f"{day.label}: {problem}" for day in days for problem in day.problems)]
    more = len(warnings) - _MOST_WARNINGS
    figures = {
        "status": "not_converged" if counts["failed"] else "converged",
        "reason": f"the market did not clear on {counts['failed']} of {len(days)} days"
        * bool(counts["failed"]),
        "rounds": sum(day.rounds for day in days),
        "total_cost": costs["market"],
        "traded_kwh": float(sums["received_kwh"].sum()),
        "days": len(days),
        "period": [days[0].label, days[-1].label],
        "days_with_a_market": counts["cleared"],
        "days_without_history": counts["no history"],
        "costs": costs,
        "saving": saving,
        "share_of_attainable": saving / attainable if attainable >= 0.005 else None,
        "worse_off": {
            month or "all": losers
            for month, own in months.items()
            if (
                losers := {
                    id: -gain for id, gain in zip(ids, own["saving"].tolist(), strict=True) if gain <= -0.005
                }
            )
        },
        "days_past_a_limit": {way: sum(day.breaches[way] for day in days) for way in days[0].breaches}
        or None,
        "warnings": [*warnings[:_MOST_WARNINGS], *[f"and {more} more of these"] * (more > 0)],
        "notes": list(past.notes),
    }
    cautions = list(_cautions(figures, steered=bool(days[0].devices)))
    return figures | {"cautions": cautions, "headlines": [*_answers(figures, past.first.currency), *cautions]}


def _answers(figures: dict[str, Any], currency: str) -> Iterator[str]:
    costs, saving, share = figures["costs"], figures["saving"], figures["share_of_attainable"]
    verb = "saved" if saving > -0.005 else "LOST"
    paid = f"{costs['market']:,.2f} against {costs['alone']:,.2f} alone"
    yield f"The members would have {verb} {abs(saving):,.2f} {currency}, and paid {paid}"
    shared, added = costs["alone"] - costs["pro_rata"], costs["pro_rata"] - costs["market"]
    yield f"Sharing the meters saves {shared:z,.2f}, and steering adds {added:z,.2f}"
    if share is not None:
        yield f"That is {100 * share:z.0f} % of what perfect foresight would save"
    if not figures["worse_off"]:
        yield "No member is worse off than alone in any month"


def _cautions(figures: dict[str, Any], *, steered: bool) -> Iterator[str]:
    added = figures["costs"]["pro_rata"] - figures["costs"]["market"]
    if losers := [f"{id} in {month}" for month, own in figures["worse_off"].items() for id in own]:
        yield f"Worse off than alone: {listing(losers, 4)}"
    if not steered:
        yield "Nothing is steered, so sharing the meters needs no market"
    elif added < max(_LITTLE * figures["saving"], 0.005):
        effect = "adds little" if added > -0.005 else "loses money"
        yield f"Steering {effect} here: sharing the meters pro rata, with no market, may serve as well"
    if steered and (blind := figures["days_without_history"]):
        yield f"On {blind} of the days nothing was steered, as no readings had arrived to forecast from"
    if (broken := figures["days_past_a_limit"]) and any(broken.values()):
        yield f"Days past a limit of the feeder: {broken['market']}, against {broken['alone']} alone"
