"""Small streets whose meters are shared, and what `settle` and `replay` write about them."""

import csv
import json
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

import tomli_w
from deployed_runs import peerwatt as command

FAULTS = Path(__file__).parent / "regressions/community"
GRID = {"buy_price": 0.30, "sell_price": 0.08}


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def settled(*words, out, status=0):
    """The statements by member, and the rest of the newest settlement. Its books must balance."""
    assert command("settle", *words, "--out", out) == status
    folder = max(out.glob("settlement-*"))
    assert sum(Decimal(row["to_pay"]) for row in rows(folder / "books.csv")) == 0
    summary = json.loads((folder / "settlement.json").read_text())
    return summary | {one["agent"]: one for one in summary["statements"]} | {"folder": folder}


def write_readings(path, columns, start="2026-06-01 12:00", minutes=60):
    first, lines = datetime.fromisoformat(start), [",".join(["time", *columns])]
    for at, values in enumerate(zip(*columns.values(), strict=True)):
        lines.append(
            ",".join([f"{first + timedelta(minutes=minutes * at):%Y-%m-%d %H:%M}", *map(str, values)])
        )
    path.write_text("\n".join(lines))
    return path


def write_street(folder, columns, agents, *, history, intervals=24, **more):
    """A scenario whose table has so many days of `history` before 1 June 2026."""
    folder.mkdir(parents=True, exist_ok=True)
    start = datetime(2026, 6, 1) - timedelta(days=history)
    write_readings(folder / "readings.csv", columns, str(start), 1440 // intervals)
    horizon = {"intervals": intervals, "minutes": 1440 // intervals, "start": "2026-06-01 00:00"}
    data = {"format_version": 1, "horizon": horizon, "series": {"file": "readings.csv"}, "grid": GRID}
    (folder / "scenario.toml").write_text(tomli_w.dumps(data | {"agent": agents} | more))
    return folder


def kw(column, **more):
    return {"kw": {"series": column, "unit": "kW", "cumulative": False, **more}}
