"""The long soak record: many simulated runs, real runs of ieee37, and one very long run under loss.

    python benchmarks/soak.py [--simulated 500] [--real 20] [--rounds 5000] [--first-seed 0]

Prints one JSON object, and exits 1 if anything failed. A count of 0 leaves that part out.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from peerwatt.deploy._execute import execute
from peerwatt.deploy._plan import cast
from peerwatt.deploy._soak import UsageMeter
from peerwatt.scenario._load import load_scenario
from peerwatt.scenario._market.random import random_market
from peerwatt.scenario._store import save_scenario

PEERWATT = Path(sys.executable).with_name("peerwatt")
EXAMPLES = Path(__file__).parents[1] / "tests/examples"
SMALL = [str(EXAMPLES / name) for name in ("battery", "congested-line", "two-agents")] + ["ullah15"]
MIXED = [*(["random"] * 20 + SMALL) * 2, "ullah33", "microgrids33"]
MOST_AGENTS = 20
FLAT = 1.05
"""The last fifth of the long run may use this much more than the second fifth."""


def soak(cases, runs, seed, *options):
    command = [PEERWATT, "soak", *cases, f"--runs={runs}", f"--seed={seed}", *options, "--json"]
    started = time.monotonic()
    answer = json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout)
    rows = answer["runs"]
    return {
        "ok": answer["ok"],
        "passed": answer["passed"],
        "statuses": Counter(row["status"] for row in rows),
        "faults": Counter(fault.partition(":")[0] for row in rows for fault in row["faults"]),
        "frames_dropped": sum(row["dropped"] for row in rows),
        "largest_gap": max(row["gap"] or 0 for row in rows),
        "minutes": round((time.monotonic() - started) / 60, 1),
        "failures": {row["replay"]: row["failures"] for row in rows if row["failures"]},
    }


def endurance(case, rounds):
    """Real processes at 20 % loss. One agent never agrees to stop, and the supervisor only watches."""
    with tempfile.TemporaryDirectory() as folder:
        save_scenario(random_market(0, agents=12, retailer=True, feeder=True), Path(folder))
        scenario = load_scenario(case or folder, ["detection.mode=watch", f"market.max_rounds={rounds}"])
    gauge = UsageMeter()
    with tempfile.TemporaryDirectory() as folder:
        faults = ["loss:rate=0.2", f"rogue:agent={scenario.agent[0].id},mode=stall"]
        parts = cast(scenario)
        record = execute(parts, scenario.runtime, folder=Path(folder), faults=faults, on_event=gauge.note)
    outputs = [node.output or {} for node in record.nodes.values() if node.role == "agent"]
    if any(output.get("rounds") != rounds or output["lost"] for output in outputs):
        return {"ok": False, "error": "an agent ended early, or lost a peer"}
    fifths = [[s for s in gauge.samples if 5 * s.round // (rounds + 1) == fifth] for fifth in range(5)]
    if not all(fifths):
        return {"ok": False, "error": "the run was too quick to sample"}
    memory = [round(statistics.median(s.memory_mb for s in fifth), 1) for fifth in fifths]
    files = [max(s.files for s in fifth) for fifth in fifths]
    flat = memory[-1] <= FLAT * memory[1] and files[-1] <= FLAT * files[1]
    return {
        "ok": flat and not gauge.leftovers(),
        "rounds": rounds,
        "largest_process_mb_by_fifth": memory,
        "most_open_files_by_fifth": files,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--simulated", type=int, default=500)
    parser.add_argument("--real", type=int, default=20)
    parser.add_argument("--rounds", type=int, default=5000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--long-case", help="default: a random market of 12 agents on a feeder")
    args = parser.parse_args()
    parts = {}
    if args.simulated:
        parts["simulated"] = soak(
            MIXED, args.simulated, args.first_seed, "--simulate", f"--agents={MOST_AGENTS}"
        )
    if args.real:
        parts["real"] = soak(["ieee37"], args.real, args.first_seed)
    if args.rounds:
        parts["endurance"] = endurance(args.long_case, args.rounds)
    print(json.dumps(parts, indent=2))
    sys.exit(not all(part["ok"] for part in parts.values()))
