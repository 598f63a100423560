"""Time and peak memory to load a scenario whose series come from a large table.

    python benchmarks/tables.py [--series 200] [--years 1 10] [--xlsx]

The table has a row a quarter hour. The scenario has one agent a series, and its horizon is the table's last
day, or its whole last year. Each load runs in a new process, and its time includes all imports.
"""

import argparse
import subprocess
import sys
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

START = datetime(2010, 1, 1)
STEP = timedelta(minutes=15)
ROWS_A_YEAR = 365 * 96
LOAD = """
import resource, sys, time
began = time.perf_counter()
from peerwatt.scenario._load import load_scenario
load_scenario(sys.argv[1])
peak_kib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(f"{time.perf_counter() - began:.1f} s, {peak_kib / 1024:.0f} MiB")
"""


def write_table(path: Path, rows: int, series: int) -> None:
    header = ["time", *(f"meter_{number}" for number in range(series))]
    week = np.random.default_rng(0).uniform(0, 9, (7 * 96, series)).round(4).tolist()
    if path.suffix == ".xlsx":
        import openpyxl

        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        sheet.append(header)
        for row in range(rows):
            sheet.append([START + row * STEP, *week[row % len(week)]])
        book.save(path)
        return
    lines = [",".join(map(str, values)) for values in week]
    with path.open("w") as file:
        file.write(",".join(header) + "\n")
        file.writelines(f"{START + row * STEP},{lines[row % len(week)]}\n" for row in range(rows))


def write_scenario(table: Path, rows: int, series: int, intervals: int) -> Path:
    start = START + (rows - intervals) * STEP
    lines = [
        "format_version = 1",
        f'horizon = {{ intervals = {intervals}, minutes = 15, start = "{start}" }}',
        f'series = {{ file = "{table.name}" }}',
        *(f'[[agent]]\nid = {n}\nload = [{{ kw = {{ series = "meter_{n}" }} }}]' for n in range(series)),
    ]
    path = table.with_name("scenario.toml")
    path.write_text("\n".join(lines))
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=200)
    parser.add_argument("--years", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--xlsx", action="store_true", help="a workbook instead of CSV; use with --years 1")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "meters.xlsx" if args.xlsx else "meters.csv")
        for years in args.years:
            rows = years * ROWS_A_YEAR
            write_table(table, rows, args.series)
            for horizon, intervals in (("day", 96), ("year", ROWS_A_YEAR)):
                scenario = write_scenario(table, rows, args.series, intervals)
                cost = subprocess.check_output([sys.executable, "-c", LOAD, scenario], text=True).strip()
                size = f"{rows:,} rows x {args.series} series ({table.stat().st_size / 2**20:.0f} MiB)"
                print(f"{size}, horizon of a {horizon}: {cost}", flush=True)


if __name__ == "__main__":
    main()
