"""Writes known readings as meter files of every form, and counts how they read back.

    python benchmarks/meter_files.py [--cases 20000] [--first 0]

Each seed combines a date spelling, a layout of times, a unit, stamps, a zone, a clock change, totals, a
header block and stray rows. A fact may be stated in the file or left out. A reader then acts as a user who
knows the truth: it sets only the keys that a note or a refusal names, and takes `where`, `time` and `uneven`
as offered.

- right: the values are right with no key set.
- noted, asked: they are right once the keys are set that notes, or refusals, name.
- silent: they are wrong, and no note names a key that is left to set. After a remedy, that is a trap.
- stuck: it is refused, and the refusal names no key that is left to set.

One form is left out, since no reader could tell it from a file of starts: ends that nothing marks as such,
and that run from a midnight to one step before a midnight.
"""

import argparse
import random
import re
import tempfile
import tomllib
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from itertools import accumulate, pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from peerwatt.scenario._load import parse_scenario
from peerwatt.schema._errors import InputError

# Each zone with the days on which its clocks changed, Windows's name for it, and the name of its winter time.
ZONES = {
    "Europe/Berlin": ("2024-03-31", "2024-10-27", "W. Europe Standard Time", "CET", 1),
    "Europe/Helsinki": ("2024-03-31", "2024-10-27", "FLE Standard Time", "EET", 2),
    "Europe/London": ("2024-03-31", "2024-10-27", "GMT Standard Time", "UTC", 0),
    "America/New_York": ("2024-03-10", "2024-11-03", "US/Eastern", "UTC-5", -5),
    "Australia/Sydney": ("2024-04-07", "2024-10-06", "AUS Eastern Standard Time", "AEST", 10),
}
DATES = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%d-%m-%Y", "%m/%d/%Y", "%m/%d/%y")
DATES += ("%d-%b-%Y", "%d %B %Y", "%a %d %b %Y", "%b %d %Y", "%Y%m%d")
CLOCKS = ("%H:%M", "%H:%M:%S", "%I:%M %p", "%H.%M", "%H:%M:%S.000")
LAYOUTS = ("one", "two", "range", "tight range", "hour range", "both ends", "numbered", "day a row")
LAYOUTS += ("offsets", "unix", "two zones", "transposed")
UNITS = {"W": 1e3, "kW": 1, "MW": 1e-3, "Wh": 1e3, "kWh": 1, "MWh": 1e-3}
SPELLED = {"kWh": ("kWh", "KWH", "kwh", "K Wh", "kW h", "kilowatt-hours"), "kW": ("kW", "KW", "k W")}
TITLES = (
    ["Meter export"],
    ["Customer", "4711"],
    ["Period end", "31.12.2024 23:45"],
    ["Created", "2025-01-02 10:00 UTC"],
    ["Plant of 5 kW"],
    [],
)
OFFERED = ("where", "time", "uneven")


@dataclass
class Case:
    text: str
    series: str
    horizon: dict
    kw: list[float]
    truth: dict
    """The right value of each key."""


class Writer:
    def __init__(self, seed: int) -> None:
        self.random = draw = random.Random(seed)
        self.home = draw.choice(list(ZONES))
        self.layout, self.date, self.clock = (draw.choice(one) for one in (LAYOUTS, DATES, CLOCKS))
        self.minutes = 60 if self.layout == "hour range" else draw.choice((15, 30, 60))
        self.by_days = self.layout in ("numbered", "day a row", "transposed")
        self.kept = "local" if self.by_days else draw.choice(("local", "local", "UTC", "winter"))
        self.kept = "local" if self.layout == "two zones" else self.kept
        winter = timezone(timedelta(hours=ZONES[self.home][4]))
        self.zone = {"local": ZoneInfo(self.home), "UTC": UTC, "winter": winter}[self.kept]
        points = self.layout in ("one", "two", "offsets", "unix", "two zones")
        self.total = draw.choice((None, None, None, "ever", "daily")) if points else None
        self.ends = points and not self.total and draw.random() < 0.4
        self.unit = draw.choice([unit for unit in UNITS if unit.endswith("h") or not self.total])
        self.delimiter, self.mark = draw.choice(
            ((",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","))
        )
        self.above = [list(title) for title in draw.sample(TITLES, draw.randrange(3))]

    def case(self) -> Case:
        draw, home, step = self.random, ZoneInfo(self.home), timedelta(minutes=self.minutes)
        plain = datetime(2024, 1, 3) + timedelta(days=draw.randrange(360))
        changes = [datetime.fromisoformat(day) for day in ZONES[self.home][:2]]
        day = draw.choice([plain, plain, *changes])
        if self.layout == "transposed":  # It has no place for an hour that comes twice.
            day = datetime(2024, draw.choice((1, 2, 6, 7, 12)), draw.randrange(3, 27))
        first, begin, end, last = (
            (day + timedelta(days=days)).replace(tzinfo=home).astimezone(UTC) for days in (-1, 0, 1, 2)
        )
        if not self.by_days and draw.random() < 0.3:
            first, last = first + step * draw.randrange(1, 10), last - step * draw.randrange(1, 10)
        edges = [first + step * at for at in range((last - first) // step + 1)]
        kw = [draw.randrange(1, 150) * 0.024 for _ in edges[1:]]
        wanted = [one for one, at in zip(kw, edges, strict=False) if begin <= at < end]
        hours = np.reshape(wanted, (-1, 60 // self.minutes)).mean(axis=1).tolist()
        series, text = self._text(edges, self._figures(kw, edges))
        name = {"local": self.home, "UTC": "UTC", "winter": f"Etc/GMT{-ZONES[self.home][4]:+}"}[self.kept]
        truth = {"unit": self.unit, "timezone": name, "stamps": "end" if self.ends else "start"}
        truth |= {
            "cumulative": bool(self.total),
            "day_first": not self.date.startswith("%m"),
            "decimal": self.mark,
        }
        horizon = {"intervals": len(hours), "start": f"{day:%Y-%m-%d}", "timezone": self.home}
        return Case(text, series, horizon, hours, truth)

    def _figures(self, kw: list[float], edges: list[datetime]) -> list[str]:
        hours = self.minutes / 60 if self.unit.endswith("h") else 1
        values = [one * hours * UNITS[self.unit] for one in kw]
        if self.total == "ever":
            values = list(accumulate(values, initial=self.random.choice((0, 7000)) * UNITS[self.unit]))
        elif self.total:  # The reading at midnight closes the day.
            sums = [0.0]
            for value, edge in zip(values, edges, strict=False):
                sums.append(value + sums[-1] * (f"{edge.astimezone(ZoneInfo(self.home)):%H%M}" != "0000"))
            values = sums
        return [f"{one:.9f}".rstrip("0").rstrip(".").replace(".", self.mark) for one in values]

    def _text(self, edges: list[datetime], figures: list[str]) -> tuple[str, str]:
        draw = self.random
        unit = draw.choice(SPELLED.get(self.unit, (self.unit,)))
        told = draw.choice(("name", "name", "row", "column", "line", None))
        self.above += [[draw.choice(("Unit: {}", "All values in {}")).format(unit)]] * (told == "line")
        local = [edge.astimezone(self.zone) for edge in edges]
        if self.layout in ("day a row", "transposed"):
            series, rows = "value", self._matrix(local, figures)
        else:
            series = draw.choice(("Reading", "Verbrauch", "Import"))
            series += draw.choice((" ({})", " [{}]", " {}", " in {}")).format(unit) * (told == "name")
            header, times = self._times(local)
            body = [[*cells, figure] for cells, figure in zip(times, figures, strict=False)]
            header = [*header, series, *["Unit"] * (told == "column")]
            body = self._disturbed(header, [[*row, *[unit] * (told == "column")] for row in body], series)
            units = [[unit if name == series else "" for name in header]] * (told == "row")
            rows = [header, *units, *body]
        return series, "\n".join(map(self.delimiter.join, [*self.above, *rows])) + "\n"

    def _label(self) -> str:
        """Names the zone in a line, or returns it for the time column's name, or does neither."""
        _, _, windows, winter, hours = ZONES[self.home]
        names = {
            "local": [self.home, windows, *[winter, f"{winter}/{winter[:2]}ST"] * winter.endswith("ET")],
            "UTC": ["UTC", "GMT"],
            "winter": [winter, f"UTC{hours:+03}:00", f"Etc/GMT{-hours:+}"],
        }
        name, place = self.random.choice(names[self.kept]), self.random.choice(("line", "name", None))
        self.above += [[f"Time zone: {name}"]] * (place == "line")
        return f" ({name})" * (place == "name")

    def _times(self, local: list[datetime]) -> tuple[list[str], list[list[str]]]:
        draw, whole, pairs = self.random, f"{self.date} {self.clock}", list(pairwise(local))
        points, word = (
            local[1:] if self.ends else local,
            draw.choice(("Time", "Timestamp", "Zeitpunkt", "When")),
        )
        if not self.total and draw.random() < 0.5:
            word = draw.choice(("End time", "Interval end", "bis") if self.ends else ("Start", "From", "von"))
        if self.layout == "offsets":
            return [word], [[one.isoformat(draw.choice("T "))] for one in points]
        if self.layout == "unix":
            factor = draw.choice((1, 1000))
            return [word], [[str(int(one.timestamp()) * factor)] for one in points]
        if self.layout == "two zones":
            names = draw.choice((["HourUTC", "HourLocal"], ["utc_time", "site_time"], ["Logged", "Shown"]))
            return names, [[f"{one.astimezone(UTC):{whole}}", f"{one:{whole}}"] for one in points]
        label, clock = self._label(), draw.choice(CLOCKS[:2])
        if self.layout == "numbered":
            counts = Counter[object]()
            numbers = [counts.update([one.date()]) or counts[one.date()] for one, _ in pairs]
            rows = [[f"{one:{self.date}}", str(number)] for one, number in zip(local, numbers, strict=False)]
            return [f"Date{label}", "Hour" if self.minutes == 60 else "Period"], rows
        until, dash = draw.choice((clock, f"{self.date} {clock}")), draw.choice((" - ", "-"))
        forms = {
            "one": ([word + label], [[f"{one:{whole}}"] for one in points]),
            "two": (
                ["Date", word + label],
                [[f"{one:{self.date}}", f"{one:{self.clock}}"] for one in points],
            ),
            "range": ([f"Period{label}"], [[f"{a:{self.date} {clock}} - {b:{until}}"] for a, b in pairs]),
            "tight range": (
                ["Date", f"Hora{label}"],
                [[f"{a:{self.date}}", f"{a:%H:%M}-{b:%H:%M}"] for a, b in pairs],
            ),
            "hour range": (
                ["Date", f"Hours{label}"],
                [[f"{a:{self.date}}", f"{a:%H}{dash}{(a.hour + 1) % 24:02}"] for a, _ in pairs],
            ),
            "both ends": ([f"From{label}", "To"], [[f"{a:{whole}}", f"{b:{whole}}"] for a, b in pairs]),
        }
        return forms[self.layout]

    def _matrix(self, local: list[datetime], figures: list[str]) -> list[list[str]]:
        days: dict[str, list[str]] = {}
        for one, figure in zip(local, figures, strict=False):
            days.setdefault(f"{one:{self.date}}", []).append(figure)
        count, shift = 1440 // self.minutes, self.random.randrange(2)
        clocks = ["{:02}:{:02}".format(*divmod((at + shift) * self.minutes, 60)) for at in range(count)]
        if self.layout == "transposed":
            return [["Time", *days], *map(list, zip(clocks, *days.values(), strict=True))]
        if max(map(len, days.values())) > count:
            clocks = [f"P{at + 1}" for at in range(count + 60 // self.minutes)]
        return [["Date", *clocks], *([day, *own] for day, own in days.items())]

    def _disturbed(self, header: list[str], body: list[list[str]], series: str) -> list[list[str]]:
        """With stray rows, rows of another register, or the newest first."""
        draw, at = self.random, header.index(series)
        if draw.random() < 0.15:
            header.append("Register")
            halves = ["Day" if row % 20 < 10 else "Night" for row in range(len(body))]
            others = [[*row[:at], "0", *row[at + 1 :]] for row in body]
            body = [
                one
                for row, other, half in zip(body, others, halves, strict=True)
                for one in ([*row, f"Offtake {half}"], [*other, f"Injection {half}"])
            ]
        elif draw.random() < 0.15:
            body = body[::-1]
        if draw.random() < 0.2:
            body.insert(row := draw.randrange(6, 14), body[row])
        if draw.random() < 0.2 and self.layout == "one" and self.clock.startswith("%H:%M"):
            row = draw.randrange(8, 14)
            stray = re.sub(r"(?<= \d\d:\d)\d", lambda digit: str(int(digit[0]) + 3), body[row][0])
            body.insert(row + 1, [stray, "Null", *body[row][2:]])
        for stray in draw.sample([[], header, ["# joined here"]], draw.randrange(3)):
            body.insert(draw.randrange(5, len(body)), stray)
        return body + [["Total", *[""] * (at - 1), "99"]] * (draw.random() < 0.2)


def read_back(case: Case, folder: Path, keys: dict) -> tuple[bool | None, str]:
    """Whether the values are right, or None if the file is refused; and all that is said."""
    load = {"kw": {"series": case.series, "file": "meter.csv", **keys}}
    data = {"format_version": 1, "horizon": case.horizon, "agent": [{"id": "a", "load": [load]}]}
    try:
        scenario = parse_scenario(data, folder)
    except InputError as error:
        return None, "\n".join(problem.remedy for problem in error.problems)
    return bool(np.allclose(scenario.agent[0].load[0].kw, case.kw, atol=1e-5)), "\n".join(scenario.notes)


def named_keys(case: Case, said: str, refused: bool) -> dict:
    keys = {
        key: value
        for key, value in case.truth.items()
        if re.search(rf"(?i)(set|add) {key}\b|\b{key} =", said)
    }
    for key in OFFERED if refused else ():
        if offer := re.search(rf'\b{key} = (\{{.*?\}}|"[^"]*"|true)', said):
            keys |= tomllib.loads(offer[0])
    return keys


def judge(seed: int, folder: Path) -> str:
    case, keys, verdict = Writer(seed).case(), dict[str, object](), "right"
    (folder / "meter.csv").write_text(case.text)
    while True:
        right, said = read_back(case, folder, keys)
        if right:
            return verdict
        if keys.get("time") == "Logged":  # That column is in UTC.
            case.truth["timezone"] = "UTC"
        if not (more := {k: v for k, v in named_keys(case, said, right is None).items() if k not in keys}):
            return "stuck" if right is None else "silent"
        keys |= more
        verdict = "asked" if right is None or verdict == "asked" else "noted"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        verdicts = {seed: judge(seed, Path(folder)) for seed in range(args.first, args.first + args.cases)}
    print(dict(Counter(verdicts.values())))
    for bad in ("silent", "stuck"):
        print(bad, [seed for seed, verdict in verdicts.items() if verdict == bad][:40])


if __name__ == "__main__":
    main()
