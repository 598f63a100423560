"""The host's job that settles each month whose readings have changed. It may be killed and run again.

A month is always settled whole, from the history, so no interval can be billed twice. While it runs, or
readings are still to be expected, the settlement is a draft that the next one replaces. After that each
settling is kept, and shows the difference to the one before.
"""

import os
import shutil
from datetime import date, timedelta
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.community._files.market import digest
from peerwatt.community._service.clock import Clock
from peerwatt.community._service.history import History
from peerwatt.community._service.host.books import Books
from peerwatt.community._service.host.exports import read_exports
from peerwatt.community._service.host.roster import METERS
from peerwatt.community._service.jobs import sole_use
from peerwatt.community._settlement.files import read_settlement, settlements_in, write_settlement
from peerwatt.community._settlement.markets import Markets
from peerwatt.community._settlement.readings import possible
from peerwatt.community._settlement.settle import Facts, Invoice, settle
from peerwatt.outcome._text import json_data

STATEMENTS, DRAFTS = "statements", "so-far"
_GRACE_DAYS = 7
"""After a month's end, for missing readings. More spares a correction, and delays every member's bill."""


def run(folder: Path) -> None:
    with sole_use(folder, "billing", wait=True), History(folder) as history:
        books = Books(history)
        today, members = books.calendar.day_of(Clock().now()), history.get("roster")["members"]
        former = [one["agent"] for month in history.every("month") for one in month.body["statements"]]
        ids = sorted({*(str(one["id"]) for one in members), *former})
        read_exports(folder, history, books.calendar, ids, today)
        over = [label for label in history.keys("day") if label < today.isoformat()]
        for month, labels in groupby(over, lambda label: label[:7]):
            _Month(folder, history, books, month, list(labels), today).settle()


class _Month:
    def __init__(
        self, folder: Path, history: History, books: Books, month: str, labels: list[str], today: date
    ) -> None:
        self._folder, self._history, self._books = folder, history, books
        self._month, self._labels = month, labels
        first, last = (books.calendar.intervals(date.fromisoformat(labels[at])) for at in (0, -1))
        self._span = int(first[0]), int(last[-1]) + 1
        self._is_over, self._is_overdue = (
            (today - timedelta(days)).isoformat()[:7] > month for days in (0, _GRACE_DAYS)
        )

    def settle(self) -> None:
        history, books, month = self._history, self._books, self._month
        records = [one.serial for one in history.between("record", *self._span)]
        seen = digest(
            [self._labels, records, history.last_change(*self._span), self._is_over, self._is_overdue]
        )
        if (history.get("month", month) or {}).get("seen") == seen:
            return
        if not (found := [*books.days(self._labels)]):
            return
        markets, notes = Markets([day for day, _ in found], ()), list[str]()
        metered = [possible(day, books.metered(day, inside), notes) for day, inside in found]
        facts = Facts(metered, claims=books.claims(markets.days))
        settlement = settle(markets, facts)
        complete = [
            day.label for day, kw in zip(markets.days, metered, strict=True) if not np.isnan(kw).any()
        ]
        parent = self._folder / STATEMENTS / month
        final = self._is_overdue or (self._is_over and len(complete) == len(found)) or parent.exists()
        basis = digest(
            json_data([[day.run_id for day in markets.days], metered, sorted(facts.claims.items())])
        )
        draft = self._folder / STATEMENTS / DRAFTS / month
        shutil.rmtree(draft, ignore_errors=True)
        kept = [*settlements_in(parent).values()] if parent.exists() else []
        if kept and (summary := read_settlement(kept[-1])).get("basis") == basis:
            written = kept[-1]
        else:
            notes += [note for one in history.every("export") for note in one.body["notes"]]
            parent = parent if final else draft
            home = os.path.relpath(self._folder, parent / "settlement")
            notes = list(dict.fromkeys([*notes, *markets.gaps()]))
            written, summary = write_settlement(
                settlement, parent, [], Path(METERS), notes, basis=basis, host=home
            )
        about = {"final": final, "number": summary["number"], "currency": summary["currency"]}
        with history.transaction():
            for invoice, entry in zip(settlement.statements, summary["statements"], strict=True):
                body = about | {"entry": entry, "days": _days(invoice)}
                history.put("statement", month, body, member=invoice.member, at=self._span[0])
            own = {key: summary[key] for key in ("statements", "missing", "notes")}
            where = written.relative_to(self._folder).as_posix()
            body = about | own | {"seen": seen, "folder": where, "days": self._labels, "complete": complete}
            history.put("month", month, body, at=self._span[0])


def _days(invoice: Invoice) -> dict[str, Any]:
    """With the readings, which the member holds against its own."""
    return {
        day.market.label: {
            "to_pay": sum(cents[row] for cents in day.cents.values()) / 100,
            **{key: round(float(day.totals[key][row]), 3) for key in ("received_kwh", "given_kwh")},
            "metered_kw": day.metered_kw[row].round(4),
        }
        for day, row in invoice.days
    }


def main(words: list[str]) -> None:
    run(Path(*words))
