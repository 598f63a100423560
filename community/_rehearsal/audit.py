"""Judges a rehearsal by what its homes really drew, and works out what each member paid in all."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt import __version__
from peerwatt.community._homes import operate, retail_cost
from peerwatt.community._rehearsal.conductor import Conductor
from peerwatt.community._service.history import History
from peerwatt.community._settlement.audit import verify_settlement
from peerwatt.community._settlement.files import read_settlement, settlements_in
from peerwatt.community._settlement.tables import member_files
from peerwatt.outcome._files import read_rows, write_json, write_rows
from peerwatt.outcome._folder import SUMMARY
from peerwatt.schema._values import spread
from peerwatt.schema._wording import listing

FORMAT_VERSION = 1
_SAME_KW = 1e-6


def summarise(conductor: Conductor, stalled: str, wall_s: float) -> dict[str, Any]:
    street, folder = conductor.street, conductor.folder
    labels = [street.date(number).isoformat() for number in range(street.count)]
    with History(conductor.host_folder) as history:
        outcomes = [one for one in history.every("outcome") if one.body["day"] in labels]
        months = [one.body for one in history.every("month")]
        settlements = [conductor.host_folder / month["folder"] for month in months]
        billed = _billed(settlements)
        failures = [
            *filter(None, [stalled]),
            *(crash for party in conductor.parties.values() for crash in party.crashes),
            *(() if stalled else _lost(conductor, billed)),
            *(
                f"{id} is billed {len(rows)} times for {time}"
                for (id, time), rows in billed.items()
                if rows[1:]
            ),
            *_unsound(settlements),
            *(() if stalled else _disagreements(conductor, outcomes)),
        ]
    if not conductor.staging.kills:
        ended_badly = (one.body for one in outcomes if one.body["status"] in ("failed", "missed"))
        failures += [
            f"the market from {street.calendar.spelt(one['start'])} is {one['status']}: {one['reason']}"
            for one in ended_badly
        ]
    endings = defaultdict[str, set[str]](set)
    for one in outcomes:
        endings[one.body["day"]].add(one.body["status"])
    members = [] if failures else list(_costs(conductor, billed, months))
    write_rows(folder / "members.csv", ("agent", "alone", "market", "to_pay"), members)
    columns = ("time", "status", "rounds", "proven_gap", "reason")
    markets = (
        [street.calendar.spelt(one.body["start"]), *map(one.body.get, columns[1:])] for one in outcomes
    )
    write_rows(folder / "markets.csv", columns, markets)
    write_rows(folder / "usage.csv", ("day", "party", "pid", "rss_mb", "open_files"), conductor.usage)
    costs = {"alone": sum(row[1] for row in members), "market": sum(row[2] for row in members)}
    summary = {
        "format_version": FORMAT_VERSION,
        "ok": not failures,
        "case": street.first.name,
        "days": street.count,
        "days_cleared": sum("cleared" in own and own <= {"cleared", "idle"} for own in endings.values()),
        "days_settled": sum(label in labels for month in months for label in month["complete"]),
        "markets": dict(Counter(one.body["status"] for one in outcomes)),
        "currency": street.first.currency,
        "costs": costs if members else None,
        "kills": {name: party.kills for name, party in conductor.parties.items() if party.kills},
        "failures": [*failures[:20], *[f"and {len(failures) - 20} more"] * (len(failures) > 20)],
        "notes": [*street.notes, *_shortfalls(conductor)],
        "statements": [path.relative_to(folder) for path in settlements],
        "wall_s": round(wall_s, 1),
        "peerwatt_version": __version__,
    }
    write_json(folder / SUMMARY, summary)
    return summary


def _shortfalls(conductor: Conductor) -> Iterator[str]:
    for id, member in conductor.members.items():
        for number, day in member.home.days.items():
            if number >= 0:
                yield from (f"{conductor.street.date(number)}: {words}" for words in day.shortfalls(id))


def _billed(settlements: list[Path]) -> dict[tuple[str, int], list[dict[str, str]]]:
    """The rows of the members' latest statements, by member and time."""
    rows = defaultdict(list)
    for folder in settlements:
        for id, name in member_files([one["agent"] for one in read_settlement(folder)["statements"]]).items():
            for row in read_rows(folder / f"{name}.csv"):
                rows[id, int(datetime.fromisoformat(row["time"]).timestamp())].append(row)
    return dict(rows)


def _as_member(conductor: Conductor, id: str) -> Iterator[tuple[int, int, int]]:
    """The day, the interval and the time of each that it must be billed for: from its first market on."""
    member, calendar, street = conductor.members[id], conductor.rules.calendar, conductor.street
    for number in range(street.count):
        for period in calendar.periods(street.date(number)):
            if conductor.rules.opens(period) > member.since:
                for at, start in enumerate(range(period.start, period.end, calendar.length), period.offset):
                    if start + calendar.length <= member.until:
                        yield number, at, start


def _lost(conductor: Conductor, billed: dict[tuple[str, int], list[dict[str, str]]]) -> Iterator[str]:
    spelt = conductor.street.calendar.spelt
    for id, member in conductor.members.items():
        wrong = []
        for number, at, start in _as_member(conductor, id):
            kw = float(billed.get((id, start), [{}])[0].get("metered_kw") or "nan")
            if not abs(kw - member.home.days[number].kw[at]) < _SAME_KW:
                wrong.append(spelt(start))
        if wrong:
            yield f"{id} is not billed by what its meter showed at {listing(wrong, 3)}"


def _unsound(settlements: list[Path]) -> Iterator[str]:
    """A correction must add just its difference to what was billed before."""
    for folder in settlements:
        yield from (f"{folder}: {failure}" for failure in verify_settlement(folder).failures)
        asked = Counter[str]()
        for earlier in map(read_settlement, settlements_in(folder.parent).values()):
            for one in earlier["statements"]:
                asked[one["agent"]] += round(
                    100 * (one["to_pay"] if one["earlier"] is None else one["difference"])
                )
        for one in read_settlement(folder)["statements"]:
            if asked[one["agent"]] != round(100 * one["to_pay"]):
                yield f"the settlements in {folder.parent} ask {one['agent']} for more or less than it owes"


def _disagreements(conductor: Conductor, outcomes: list[Any]) -> Iterator[str]:
    for id, member in conductor.members.items():
        if member.since == np.inf:
            continue
        with History(member.folder) as own:
            for one in (one for one in outcomes if member.since < one.at < member.until):
                plan, cleared = own.get("plan", one.key) or {}, one.body["status"] == "cleared"
                if own.get("outcome", one.key) != one.body:
                    yield f"{id} does not hold the host's outcome of {one.key}"
                elif plan.get("status") and (
                    (plan["status"] == "converged") != cleared or plan["run_id"] != one.body["run_id"]
                ):
                    yield f"{id} holds a receipt for {one.key} that is not the host's outcome"
                elif plan.get("set_points") and id not in one.body.get("traded", ()):
                    yield f"{id} has a plan from {one.key}, in which the host says that it did not trade"


def _costs(
    conductor: Conductor, billed: dict[tuple[str, int], list[dict[str, str]]], months: list[dict[str, Any]]
) -> Iterator[tuple[str, float, float, float]]:
    """Its retailer's bills, its devices' own costs, and what it owes the community. Also the same alone."""
    street = conductor.street
    for id, member in conductor.members.items():
        alone, states = 0.0, dict[str, Any]()
        paid = to_pay = sum(
            one["to_pay"] for month in months for one in month["statements"] if one["agent"] == id
        )
        for number in range(street.count):
            agent, day, lived = street.agent(id, number), street.days[number], member.home.days[number]
            unsteered, tariff = operate(agent, day, {}, states), agent.tariff(day.grid)
            assert tariff
            states = unsteered.states
            alone += retail_cost(agent, day, unsteered.kw) + unsteered.own_cost
            rows = [billed.get((id, start), [{}])[0] for start in street.starts(number)]
            received, given = (
                [float(row.get(key, 0)) for row in rows] for key in ("received_kwh", "given_kwh")
            )
            spared = (
                spread(tariff.buy_price, len(rows)) @ received - spread(tariff.sell_price, len(rows)) @ given
            )
            paid += retail_cost(agent, day, lived.kw) + lived.own_cost - float(spared)
        yield id, alone, paid, round(to_pay, 2)
