"""What `peerwatt replay` gains on a measured year, and what that costs in time and memory.

    python benchmarks/replay.py TABLE [gain] [rounds] [growth] [forecasts] [settle]

TABLE is the whole year of which the case `homes` holds some weeks, in the same columns. The street is that
case's, from the table's fifteenth day for 343 days. The counting rules:

- The attainable gain is the cost alone less that with perfect foresight. Both are also worked out here, by a
  loop and by one linear program for the whole year, and the shares are of those figures.
- The market's cost is worked out here too, from the replay's meters, which must keep the stores' limits.
- The forecast and the hedge were chosen on the odd fortnights. The even ones are reported by themselves.
- Times are CPU seconds of the whole command, and memory is its peak.
"""

import csv
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import tomli_w
from scipy.optimize import linprog

from peerwatt.scenario._cases import CASES
from peerwatt.scenario._load import read_toml

FIRST, DAYS, SELL, FLAT = 14, 343, 0.06, 0.30
STORES, KWH, KW, START, ETA, WEAR = [0, 2, 4, 6, 9], 10.0, 5.0, 2.0, 0.95, 0.01


def timed(*words: object) -> tuple[float, float]:
    """CPU seconds, and gigabytes."""
    process = subprocess.Popen(
        [sys.executable, "-m", "peerwatt", *map(str, words)], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, words
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def rows(path: Path) -> list[dict[str, str]]:
    with path.open() as file:
        return list(csv.DictReader(file))


class Year:
    def __init__(self, table: Path, folder: Path) -> None:
        self.table, self.folder, read = table.resolve(), folder, rows(table)
        ids = [name.removeprefix("load_") for name in read[0] if name.startswith("load_")]
        load, pv = (
            np.array([[float(row[f"{kind}_{id}"]) for row in read] for id in ids]) for kind in ("load", "pv")
        )
        self.load, self.pv = load, 1.5 * pv * (np.arange(len(ids)) < 8)[:, None]
        self.prices = {
            "flat": np.full(len(read), FLAT),
            "time of use": np.array([float(row["price"]) for row in read]),
        }

    def scenario(self, tariff: str, *, day: int = FIRST, copies: int = 1) -> Path:
        data = read_toml(CASES / "homes/scenario.toml")
        start = f"{datetime(2016, 8, 1) + timedelta(days=day):%Y-%m-%d %H:%M}"
        data |= {
            "series": {"file": str(self.table)},
            "horizon": {"intervals": 48, "fixed_intervals": 24, "start": start},
        }
        data["grid"] |= {"buy_price": FLAT} if tariff == "flat" else {}
        data["agent"] = [
            one | {"id": f"{one['id']}-{copy}"} for copy in range(copies) for one in data["agent"]
        ]
        (file := self.folder / "street.toml").write_text(tomli_w.dumps(data))
        return file

    def replay(self, scenario: Path, days: int, *words: str) -> tuple[dict[str, Any], float, float]:
        used = timed(
            "replay", scenario, "--days", days, "--out", self.folder / "out", "--force", "--quiet", *words
        )
        return json.loads((self.folder / "out/summary.json").read_text()), *used

    def bounds(self, tariff: str) -> tuple[float, float]:
        """The cost alone, and with perfect foresight."""
        span = slice(24 * FIRST, 24 * (FIRST + DAYS))
        net, buy, soc, alone = (
            (self.load - self.pv)[:, span],
            self.prices[tariff][span],
            np.full(5, START),
            0.0,
        )
        for drawn, price in zip(net.T.copy(), buy, strict=True):
            given = drawn[STORES].clip(-np.minimum(KW, (KWH - soc) / ETA), np.minimum(KW, soc * ETA))
            change = np.where(given > 0, -given / ETA, -given * ETA)
            drawn[STORES], soc = drawn[STORES] - given, soc + change
            alone += np.where(drawn > 0, price, SELL) @ drawn + WEAR * np.abs(change).sum()
        one, count = sp.eye(len(buy)), len(buy)  # The five stores are alike, so they count as one.
        balances = sp.bmat(
            [[-ETA * one, one / ETA, one - sp.eye(count, k=-1), None, None], [-one, one, None, one, -one]]
        )
        cost = np.r_[np.repeat([WEAR * ETA, WEAR / ETA, 0], count), buy, np.full(count, -SELL)]
        most = np.repeat([5 * KW, 5 * KW, 5 * KWH, np.inf, np.inf], count)
        given = np.r_[5 * START, np.zeros(count - 1), net.sum(axis=0)]
        return alone, linprog(cost, A_eq=balances, b_eq=given, bounds=np.c_[np.zeros_like(most), most]).fun

    def from_meters(self, tariff: str) -> float:
        span = slice(24 * FIRST, 24 * (FIRST + DAYS))
        fed = np.array([float(row["p_kw"]) for row in rows(self.folder / "out/meters.csv")]).reshape(-1, 12).T
        given = fed + (self.load - self.pv)[:, span]
        change = np.where(given > 0, -given / ETA, -given * ETA)
        soc = START + change[STORES].cumsum(axis=1)
        assert abs(np.delete(given, STORES, axis=0)).max() < 1e-6 and abs(given).max() < KW + 1e-6
        assert soc.min() > -1e-3 and soc.max() < KWH + 1e-3
        drawn = -fed.sum(axis=0)
        return np.where(drawn > 0, self.prices[tariff][span], SELL) @ drawn + WEAR * np.abs(change).sum()


def gain(year: Year) -> Iterator[str]:
    for tariff in year.prices:
        (summary, cpu, memory), (alone, best) = year.replay(year.scenario(tariff), DAYS), year.bounds(tariff)
        shares = {way: f"{(alone - cost) / (alone - best):.1%}" for way, cost in summary["costs"].items()}
        even = [
            row for at, row in enumerate(rows(year.folder / "out/days.csv")) if (FIRST + at) // 14 % 2 == 0
        ]
        saved = [
            sum(float(row["alone"]) - float(row[way]) for row in even) for way in ("market", "foresight")
        ]
        least = min(float(row["saving"]) for row in rows(year.folder / "out/months.csv"))
        yield f"{tariff}: alone {alone:.0f}, foresight {best:.0f}; {shares}"
        yield f"  market {summary['costs']['market']:.2f}, and {year.from_meters(tariff):.2f} by its meters"
        yield f"  even fortnights {saved[0] / saved[1]:.1%}; least monthly saving {least:.2f}"
        yield f"  {cpu:.0f} s, {cpu / DAYS:.2f} s a day, {memory:.2f} GB"


def rounds(year: Year) -> Iterator[str]:
    for tariff, day in (("flat", 280), ("time of use", 56)):
        scenario = year.scenario(tariff, day=day)
        central, simulated = (year.replay(scenario, 7, *words)[0]["costs"] for words in ((), ["--simulate"]))
        off = (simulated["market"] - central["market"]) / (central["alone"] - central["foresight"])
        yield f"{tariff}, the week from day {day}: the rounds cost {off:+.2%} of the attainable gain more"
    cpu, _ = timed("run", scenario, "--days", 7, "--simulate", "--quiet", "--out", year.folder / "days")
    yield f"run --days --simulate: {cpu / 7:.2f} s a day"


def growth(year: Year) -> Iterator[str]:
    for days, copies in ((14, 1), (56, 1), (14, 4), (14, 16)):
        _, cpu, memory = year.replay(year.scenario("time of use", copies=copies), days)
        yield f"{12 * copies} homes, {days} days: {cpu:.1f} s, {memory:.2f} GB"


def forecasts(year: Year) -> Iterator[str]:
    methods = {
        "14-day mean": lambda past: past[:14].mean(axis=0),
        "28 days, halving every 4": lambda past: np.average(past, 0, 0.5 ** (np.arange(len(past)) / 4)),
        "last day": lambda past: past[0],
    }
    net = (year.load - year.pv).reshape(12, -1, 24).transpose(1, 0, 2).reshape(-1, 12 * 24)
    days = [day for day in range(FIRST, FIRST + DAYS) if day // 14 % 2 == 0]
    for name, method in methods.items():
        errors = np.array([net[day] - method(net[day - 2 :: -1][:28]) for day in days]).reshape(-1, 12, 24)
        each, summed = (np.sqrt((own**2).mean()) for own in (errors, errors.sum(axis=1)))
        yield f"{name}: root mean square error {each:.3f} kW for a home, {summed:.2f} kW for the street"


def settle(year: Year, members: int = 1000, days: int = 30) -> Iterator[str]:
    """One day is solved, and its result is dated to each day of the month."""
    random, folder = np.random.default_rng(0), year.folder
    kw = (year.load - year.pv)[np.arange(members) % 12, : 24 * days].repeat(4, axis=1) * random.uniform(
        0.5, 1.5, (members, 1)
    )
    usual = kw.reshape(members, days, 96).mean(axis=1).round(3)
    agents = [
        {
            "id": f"m{at}",
            "load": [{"kw": own.clip(min=0).tolist()}],
            "pv": [{"kw": (-own).clip(min=0).tolist()}],
        }
        for at, own in enumerate(usual)
    ]
    horizon = {"intervals": 96, "minutes": 15, "start": "2026-06-01 00:00"}
    data = {
        "format_version": 1,
        "horizon": horizon,
        "grid": {"buy_price": FLAT, "sell_price": SELL},
        "agent": agents,
    }
    (folder / "many.toml").write_text(tomli_w.dumps(data | {"sharing": {"price": "market"}}))
    timed("run", folder / "many.toml", "--central", "--quiet", "--out", folder / "day-1")
    for day in range(2, days + 1):
        file = shutil.copytree(folder / "day-1", folder / f"day-{day}") / "scenario/scenario.toml"
        file.write_text(file.read_text().replace("2026-06-01", f"2026-06-{day:02}"))
    with (folder / "meters.csv").open("w") as meters:
        csv.writer(meters).writerow(["time", *(f"m{at} (kW)" for at in range(members))])
        times = (datetime(2026, 6, 1) + timedelta(minutes=15 * at) for at in range(96 * days))
        csv.writer(meters).writerows(
            [time, *own] for time, own in zip(times, kw.T.round(3).tolist(), strict=True)
        )
    cpu, memory = timed("settle", *folder.glob("day-*"), "--meters", folder / "meters.csv", "--out", folder)
    yield f"{members} members, {days} days of quarter-hours: {cpu:.0f} s, {memory:.2f} GB"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gain, rounds, growth, forecasts, settle)}
    with tempfile.TemporaryDirectory() as scratch:
        measured = Year(Path(sys.argv[1]), Path(scratch))
        for wanted in sys.argv[2:] or parts:
            for line in parts[wanted](measured):
                print(line, flush=True)
