"""What message loss costs a market in real processes, and that it changes no trade.

    python benchmarks/loss.py [CASE] [--repeats 3]

Times are medians from command to result. The rough runs add delay, duplicates and corruption.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PEERWATT = Path(sys.executable).with_name("peerwatt")
NOISE = ["delay:ms=20,jitter_ms=10", "duplicate:rate=0.05", "corrupt:rate=0.01"]
FAULTS = {
    "clean": [],
    "20 % loss": ["loss:rate=0.2"],
    **{
        f"{rate:.0%} loss, rough".replace("%", " %"): [f"loss:rate={rate}", *NOISE]
        for rate in (0.05, 0.2, 0.5)
    },
}


def run(case, faults):
    with tempfile.TemporaryDirectory() as folder:
        command = [
            PEERWATT,
            "run",
            case,
            "--quiet",
            "--json",
            "--out",
            folder,
            *(f"--fault={f}" for f in faults),
        ]
        started = time.monotonic()
        summary = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        return time.monotonic() - started, summary, Path(folder, "trades.csv").read_text()


def measure(case, repeats):
    reference = None
    for name, faults in FAULTS.items():
        times, summaries, trades = zip(*(run(case, faults) for _ in range(repeats)), strict=True)
        reference = reference or (statistics.median(times), trades[0])
        yield {
            "faults": name,
            "wall_s": round(statistics.median(times), 1),
            "times_clean": round(statistics.median(times) / reference[0], 2),
            "same_trades": set(trades) == {reference[1]},
            "cut_off": sum(len(summary["absent"] + summary["cut_links"]) for summary in summaries),
            "messages": summaries[0]["messages"],
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", nargs="?", default="ieee37")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    for row in measure(args.case, args.repeats):
        print(json.dumps(row), flush=True)
