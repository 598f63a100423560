"""The microgrid scheme on a case, `microgrids33` by default.

    python benchmarks/microgrids.py time      # one run in real processes, from command to result
    python benchmarks/microgrids.py table     # central, hierarchical and parallel: costs, rounds and time
    python benchmarks/microgrids.py faults    # lost messages, passing and lasting noise, on the simulator
    python benchmarks/microgrids.py reserves  # why reserves fall short, party by party

Each prints one JSON object a run. `table --markdown` prints one table instead.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import peerwatt
from peerwatt.agents._microgrids.brief import briefs
from peerwatt.agents._microgrids.risk import net_errors, split_history
from peerwatt.outcome._files import read_rows
from peerwatt.scenario._load import load_scenario
from peerwatt.scenario._microgrids.schema import Unit
from peerwatt.verification._microgrids.verify import solve_centrally

Row = dict[str, Any]
_FIGURES = ("status", "rounds", "total_cost", "mismatch_pu", "cut_links", "islanded", "costs", "monte_carlo")


def run(case: str, settings: Sequence[str], *options: str) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "peerwatt",
            "run",
            case,
            "--json",
            "--out",
            f"{folder}/result",
            *options,
        ]
        started = time.perf_counter()
        done = subprocess.run([*command, *(f"--set={setting}" for setting in settings)], capture_output=True)
        wall_s = time.perf_counter() - started
    if done.returncode > 1:
        sys.exit(done.stderr.decode())
    summary = json.loads(done.stdout)
    return {"case": case, "wall_s": round(wall_s, 1)} | {name: summary.get(name) for name in _FIGURES}


def timed(case: str, settings: Sequence[str]) -> Iterator[Row]:
    yield run(case, settings)


def table(case: str, settings: Sequence[str]) -> Iterator[Row]:
    started = time.perf_counter()
    central = solve_centrally(briefs(load_scenario(case, settings)))
    wall_s = round(time.perf_counter() - started, 1)
    yield {
        "method": "central",
        "wall_s": wall_s,
        "total_cost": central.cost,
        "costs": central.costs,
        "bound": central.bound,
    }
    for method in ("hierarchical", "parallel"):
        row = run(case, [*settings, f"cascade.algorithm={method}"])
        cost = row["total_cost"]
        gaps = (
            {"gap": abs(cost / central.cost - 1), "gap_to_bound": abs(cost / central.bound - 1)}
            if cost
            else {}
        )
        yield {"method": method, **row, **gaps}


def faults(case: str, settings: Sequence[str]) -> Iterator[Row]:
    calm = run(case, settings, "--simulate")
    yield {"faults": [], **calm}
    names = [microgrid.id for microgrid in load_scenario(case, settings).microgrid]
    start = min(32, calm["rounds"] // 2)
    passing = [
        [f"rogue:agent={name},mode={mode},round={start},until={start + 5}" for name in names]
        for mode in ("noise", "plausible_noise")
    ]
    for given in (["loss:rate=0.2"], *passing, [f"rogue:agent={names[0]},mode=noise,round={start}"]):
        yield {"faults": given, **run(case, settings, "--simulate", *(f"--fault={fault}" for fault in given))}


def reserves(case: str, settings: Sequence[str]) -> Iterator[Row]:
    """The share of hours in which the error exceeds a limit, and the kWh a day by which it does."""
    scenario = load_scenario(case, settings)
    with tempfile.TemporaryDirectory() as folder:
        devices = read_rows(peerwatt.run(scenario, out=folder, simulate=True).folder / "devices.csv")
    for name, party in scenario.parties.items():
        if party.risk is None:
            continue
        sizes = {device: spec.max_kw for device, _, spec in party.devices() if isinstance(spec, Unit)}
        reserve, spare = np.zeros((2, scenario.horizon.intervals))
        for row in (row for row in devices if row["agent"] == name and row["device"] in sizes):
            reserve[int(row["interval"])] += float(row["reserve_up_kw"])
            spare[int(row["interval"])] += float(row["on"]) * np.max(sizes[row["device"]]) - float(
                row["p_kw"]
            )
        fit, unseen = split_history(party.risk)
        excess = {
            "seen days, reserve": net_errors(fit) - reserve,
            "unseen days, reserve": unseen - reserve,
            "unseen days, largest error seen": unseen - net_errors(fit).max(axis=0),
            "unseen days, spare capacity": unseen - spare,
        }
        for what, kw in excess.items():
            kwh = scenario.horizon.hours * kw.clip(0).sum(axis=1).mean()
            yield {"party": name, "of": what, "hours": round((kw > 0.01).mean(), 4), "kwh": round(kwh, 1)}


def markdown(rows: Sequence[Row]) -> Iterator[str]:
    def line(name: str, cells: Sequence[Any], style: str = ",.2f") -> str:
        return (
            f"| {name} | " + " | ".join("" if cell is None else format(cell, style) for cell in cells) + " |"
        )

    yield line("", [row["method"] for row in rows], "")
    yield line("---", ["---:"] * len(rows), "")
    for kind in next(iter(rows[0]["costs"].values())):
        for party in rows[0]["costs"]:
            if any(costs := [round(row["costs"][party][kind], 2) for row in rows]):
                yield line(f"{kind}, {party}", costs)
    for name, style in (
        ("total_cost", ",.2f"),
        ("gap", ".4%"),
        ("gap_to_bound", ".4%"),
        ("rounds", ""),
        ("wall_s", ""),
    ):
        yield line(name.replace("_", " "), [row.get(name) for row in rows], style)


def main() -> None:
    studies = {"time": timed, "table": table, "faults": faults, "reserves": reserves}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("--case", default="microgrids33")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--markdown", action="store_true")
    args = parser.parse_args()
    rows = studies[args.study](args.case, args.set)
    for line in markdown(list(rows)) if args.markdown and args.study == "table" else map(json.dumps, rows):
        print(line, flush=True)


if __name__ == "__main__":
    main()
