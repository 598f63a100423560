"""The files at the top of a folder of days. All of them follow from the days' own results."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from peerwatt import __version__
from peerwatt.outcome._files import damaged, read_json, write_json, write_table
from peerwatt.outcome._folder import FORMAT_VERSION, LEDGER, SUMMARY
from peerwatt.outcome._market.days.reputation import Standings, after
from peerwatt.outcome._scheme import Table
from peerwatt.outcome._stored import StoredResult
from peerwatt.outcome._text import json_data
from peerwatt.schema._errors import InputError, Problem

LEDGER_VERSION = 1
_DAY_FIGURES = ("status", "rounds", "total_cost", "traded_kwh")


def day_name(day: int) -> str:
    return f"day-{day:03}"


def recorded_runs(folder: Path) -> list[str]:
    """The run id of each day that the folder's ledger counts."""
    path = folder / LEDGER
    ledger = read_json(path)
    version = ledger.get("format_version") if isinstance(ledger, dict) else None
    if isinstance(version, int) and version > LEDGER_VERSION:
        message = f"is {version}, and this peerwatt reads ledgers up to {LEDGER_VERSION}"
        raise InputError(Problem(str(path), "format_version", message, "Upgrade peerwatt"))
    runs = ledger.get("runs") if version == LEDGER_VERSION else None
    if not isinstance(runs, list) or not all(isinstance(run, str) for run in runs):
        raise damaged(path, "is not the ledger of a peerwatt run")
    return runs


@dataclass
class Ledger:
    standings: Standings
    cleared: list[Mapping[str, Any]] = field(default_factory=list)
    """The summary of each day so far."""
    _starts: list[str | None] = field(default_factory=list)

    def enter(self, day: StoredResult) -> None:
        self.standings = after(self.standings, day)
        self.cleared.append(day.summary)
        self._starts.append(day.scenario.horizon.start)

    def document(self) -> dict[str, Any]:
        return {
            "format_version": LEDGER_VERSION,
            "runs": [summary["run_id"] for summary in self.cleared],
            "pairs": [
                {"between": list(ends), "index": sigma, "paid": paid}
                for ends, (sigma, paid) in sorted(self.standings.items())
            ],
        }

    def tables(self) -> dict[str, Table]:
        days = [
            (day, day_name(day), self._starts[day], *(summary[key] for key in _DAY_FIGURES))
            for day, summary in enumerate(self.cleared)
        ]
        pairs = [(*ends, *standing) for ends, standing in sorted(self.standings.items())]
        return {
            "days.csv": Table(("day", "folder", "start", *_DAY_FIGURES), days),
            "reputation.csv": Table(("agent", "partner", "index", "paid"), pairs),
        }

    def totals(self) -> dict[str, Any]:
        def named(key: str) -> list[Any]:
            every = (each for summary in self.cleared for each in summary[key])
            return list({str(each): each for each in every}.values())

        sums = ("rounds", "total_cost", "traded_kwh")
        return {
            "days_cleared": len(self.cleared),
            **{key: sum(summary[key] for summary in self.cleared) for key in sums},
            **{key: named(key) for key in ("cut_links", "expelled", "absent")},
        }

    def write(
        self, folder: Path, about: Mapping[str, Any], failed: Mapping[str, Any] | None
    ) -> dict[str, Any]:
        """Returns the summary. `about` has `days` and what names the run; `failed` is a day's summary."""
        write_json(folder / LEDGER, self.document())
        tables = self.tables()
        for name, table in tables.items():
            write_table(folder / name, table)
        messages: Counter[str] = Counter()
        for day in self.cleared:
            messages.update({name: n for name, n in day["messages"].items() if isinstance(n, int)})
        summary: dict[str, Any] = json_data(
            {
                "format_version": FORMAT_VERSION,
                **about,
                **self.totals(),
                **self._ending(about, failed),
                "wall_s": round(sum(day["wall_s"] for day in self.cleared), 3),
                "warnings": [
                    f"Day {day}: {warning}"
                    for day, own in enumerate(self.cleared)
                    for warning in own["warnings"]
                ],
                "messages": messages,
                "participants": self.cleared[-1]["participants"] if self.cleared else [],
                "peerwatt_version": __version__,
                "files": [LEDGER, *tables, *map(day_name, range(min(len(self.cleared) + 1, about["days"])))],
            }
        )
        write_json(folder / SUMMARY, summary)
        return summary

    def _ending(self, about: Mapping[str, Any], failed: Mapping[str, Any] | None) -> dict[str, Any]:
        done, totals = len(self.cleared), self.totals()
        lines = [f"{done} of {about['days']} days cleared"]
        if done < about["days"]:
            why = failed or {"status": "interrupted", "reason": "it has not ended"}
            lines.append("The same command, with this folder as --out, goes on from there")
            reason = f"day {done}: {why['reason']}"
            return {"status": why["status"], "reason": reason, "total_cost": None, "headlines": lines}
        lines.append(f"Total cost {totals['total_cost']:,.2f} {about['currency']}")
        lines.append(f"Traded between peers: {totals['traded_kwh']:,.2f} kWh")
        return {"status": "converged", "reason": "", "headlines": lines}
