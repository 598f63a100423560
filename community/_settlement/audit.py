"""Judges a settlement by working it out again, from the signed markets and the readings that it keeps."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt._report.numbers import amount
from peerwatt.community._service.history import HISTORY, History
from peerwatt.community._service.host.books import Books
from peerwatt.community._settlement.files import SETTLEMENT, read_settlement, read_statement
from peerwatt.community._settlement.markets import Markets, read_markets
from peerwatt.community._settlement.settle import Facts, Settlement, settle
from peerwatt.community._settlement.steering import CLAIMS, read_claims
from peerwatt.community._settlement.tables import BOOKS, STATEMENTS, figures, member_files, tables
from peerwatt.outcome._files import read_rows, read_saved
from peerwatt.outcome._folder import SUMMARY
from peerwatt.outcome._scheme import Table, Verdict
from peerwatt.outcome._stored import open_result
from peerwatt.outcome._text import json_data
from peerwatt.protocol._program import Floats
from peerwatt.scenario._market.billing import Imbalance
from peerwatt.schema._errors import InputError
from peerwatt.verification._rederived import same, table_difference

_READINGS = "the readings and the steering costs. Each member can hold its statement against its own meter"
_APART = "whether the amounts follow from the markets and the readings, since {}. They agree with each other"


def verify_settlement(folder: Path) -> Verdict:
    stored = read_settlement(folder)
    try:
        failures, results = (
            list(_inconsistencies(folder, stored)),
            [folder / path for path in stored.get("results", ())],
        )
        totals = {
            "members": len(stored["statements"]),
            "days": len(stored["runs"]),
            "status": stored["status"],
        }
        markets = _of_a_service(folder, stored["host"]) if "host" in stored else _of_results(results)
        if isinstance(markets, str):
            return Verdict(totals, failures, [_APART.format(markets)])
        if [day.run_id for day in markets.days] != stored["runs"]:
            return Verdict(totals, failures, [_APART.format("its results have been cleared again")])
        again = settle(markets, _facts(folder, stored, markets))
        return Verdict(totals, [*_differences(folder, stored, again), *failures], [_READINGS])
    except InputError as error:
        return Verdict({}, [str(error)])
    except (LookupError, ValueError, TypeError, ArithmeticError) as error:
        return Verdict({}, [f"the files do not fit each other: {type(error).__name__}: {error}"])


def _of_results(results: Sequence[Path]) -> Markets | str:
    """Or else why they cannot be had."""
    if not results or not all((result / SUMMARY).exists() for result in results):
        return "its results have moved" if results else "this format does not say where its results lie"
    return read_markets(list(map(open_result, results)))


def _of_a_service(folder: Path, host: str) -> Markets | str:
    labels = list(dict.fromkeys(row["day"] for row in read_rows(folder / BOOKS)))
    if (folder / host / HISTORY).exists():
        with History(folder / host) as history:
            if set(history.keys("market")).issuperset(labels):
                return Markets([day for day, _ in Books(history).days(labels)], ())
    return "the host's history does not hold its days"


def _inconsistencies(folder: Path, stored: Mapping[str, Any]) -> Iterator[str]:
    by_day, by_member = Counter[str](), Counter[str]()
    for row in read_rows(folder / BOOKS):
        by_day[row["day"]] += (cents := int(100 * Decimal(row["to_pay"])))
        by_member[row["party"]] += cents * (row["role"] == "member")
    yield from (f"{BOOKS}: {day} does not add up to zero" for day, cents in by_day.items() if cents)
    listed = {row["agent"]: row["to_pay"] for row in read_rows(folder / STATEMENTS)}
    names = member_files([one["agent"] for one in stored["statements"]])
    for one in stored["statements"]:
        id, page = one["agent"], folder / f"{names[one['agent']]}.html"
        if not by_member[id] == 100 * Decimal(listed[id]) == round(100 * one["to_pay"]):
            yield f"{STATEMENTS}, {BOOKS} and {SETTLEMENT} differ on what {id} has to pay"
        elif page.exists() and f">{amount(abs(one['to_pay']), 2)} " not in read_saved(page):
            yield f"{names[id]}.html does not show what {id} has to pay"


def _facts(folder: Path, stored: Mapping[str, Any], markets: Markets) -> Facts:
    days = markets.days
    names = member_files(list(dict.fromkeys(id for day in days for id in day.ids)))
    metered, stated = {}, {}
    for id, name in names.items():
        stated = read_statement(folder / f"{name}.csv", days)
        metered[id] = {label: columns["metered_kw"] for label, columns in stated.items()}
    return Facts(
        [np.array([metered[id][day.label] for id in day.ids]) for day in days],
        Imbalance.model_construct(**stored["prices"]),
        read_claims([folder / CLAIMS], days) if (folder / CLAIMS).exists() else {},
        [stated[day.label] for day in days] if markets.own else (),
    )


def _differences(folder: Path, stored: Mapping[str, Any], again: Settlement) -> Iterator[str]:
    earlier = {
        one["agent"]: round(100 * one["earlier"])
        for one in stored["statements"]
        if one["earlier"] is not None
    }
    for name, (columns, rows) in tables(again, earlier):
        plain = [[float(cell) if isinstance(cell, Decimal) else cell for cell in row] for row in rows]
        if difference := table_difference(folder / name, Table(columns, plain)):
            yield f"{name}{difference}"
    for key, value in json_data(figures(again, earlier)).items():
        if not same(value, stored[key]):
            yield f"{SETTLEMENT}: {key} does not follow from the files"


def disputes(own: Settlement, stated: Sequence[Mapping[str, Floats]]) -> Iterator[str]:
    """Where the host's statement is not what a member's own folder and meter give."""
    for day, columns in zip(own.days, stated, strict=True):
        for key, values in {"metered_kw": day.metered_kw, **day.columns}.items():
            due, given = np.ravel(values), columns.get(key, np.nan * day.metered_kw[0])
            if (wrong := ~np.isclose(due, given, rtol=1e-6, atol=1e-6, equal_nan=True)).any():
                at = wrong.argmax()
                where = f"{day.market.label}, interval {at}"
                yield f"{where}: the host's {key} is {given[at]:.6g}, not {due[at]:.6g}"
                break
