"""Rehearses `homes` as a service, through its clock change on the fourteenth day.

    python benchmarks/service.py soak|bills [--days 30] [--seed 100] [--out DIR]

`soak` has a Mosquitto, 10 % loss, three kills a day, and one member who joins and one who leaves. `bills` has
no fault, and is set beside `replay`. The counting rules:

- Lost readings, intervals billed twice and disagreements are the `failures` of the rehearsal's own audit.
- Memory is each service's resident size at noon, with the process that it keeps for its jobs. Growth is the
  largest in the last third of the days, less the largest in the first third, for the service in which that is
  most. So are open files.
- The difference to `replay` is a share of its attainable gain, for all members and for the worst one.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from peerwatt.outcome._files import read_rows

FAULTS = "--mosquitto", "--fault", "loss:rate=0.1", "--kills", 3, "--churn"


def peerwatt(*words: object) -> None:
    subprocess.run([sys.executable, "-m", "peerwatt", *map(str, words)], check=False)


def growth(folder: Path, column: str, days: int) -> float:
    early: dict[str, float] = {}
    late: dict[str, float] = {}
    for row in read_rows(folder / "usage.csv"):
        for most, counts in ((early, int(row["day"]) < days / 3), (late, int(row["day"]) >= 2 * days / 3)):
            if counts:
                most[row["party"]] = max(most.get(row["party"], 0), float(row[column]))
    return max(late[party] - early[party] for party in late.keys() & early.keys())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("soak", "bills"))
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--out", type=Path)
    args = parser.parse_args()
    folder = args.out or Path(tempfile.mkdtemp(prefix="peerwatt-service-"))
    faults = FAULTS if args.part == "soak" else ()
    peerwatt("rehearse", "homes", folder, "--days", args.days, "--seed", args.seed, *faults)
    summary, usage = json.loads((folder / "summary.json").read_text()), list(read_rows(folder / "usage.csv"))
    for key in ("failures", "days_cleared", "days_settled", "markets", "kills", "wall_s"):
        print(key, summary[key])
    for side in ("member", "host"):
        print(
            side, "at most, MB", max(float(row["rss_mb"]) for row in usage if row["party"].startswith(side))
        )
    print(
        "growth in MB and files",
        *(round(growth(folder, key, args.days), 1) for key in ("rss_mb", "open_files")),
    )
    if args.part == "bills":
        peerwatt("replay", "homes", "--days", args.days, "--out", folder / "replay", "--quiet")
        costs = json.loads((folder / "replay/summary.json").read_text())["costs"]
        ours, theirs = (
            {row["agent"]: float(row["market"]) for row in read_rows(one / "members.csv")}
            for one in (folder, folder / "replay")
        )
        gain, worst = costs["alone"] - costs["foresight"], max(abs(ours[id] - theirs[id]) for id in ours)
        apart = summary["costs"]["market"] - costs["market"]
        print(f"beside replay {apart / gain:+.2%}, one member {worst / gain:.2%}")


if __name__ == "__main__":
    main()
