"""What kills, suspensions and partitions do to a market in real processes.

    python benchmarks/outages.py [CASE]

Prints one JSON object a run, and exits 1 unless each ends as it should.
"""

import argparse
import json
import os
import signal
import sys
import tempfile
from pathlib import Path

import peerwatt

ROUND = 30


def suspend(id):
    """Stops that participant's process at the end of its round `ROUND`."""
    pids = {}

    def on_event(event):
        if event["event"] == "started":
            pids[event["participant"]] = event["pid"]
        elif (event["event"], event["participant"], event.get("round")) == ("round", id, ROUND):
            os.kill(pids[id], signal.SIGSTOP)

    return on_event


def outages(ids):
    """Each with its faults, who must then be absent, and what must become of the trades."""
    one, side = ids[len(ids) // 2], ids[2:5]
    crash, partition = f"crash:agent={one},round=", f"partition:agents={'+'.join(side)},round={ROUND}"
    # With no fault named, a run excuses nobody's absence.
    return {
        "killed and restarted": ({"faults": [f"{crash}{ROUND},restart_s=2"]}, [], "same"),
        "killed": ({"faults": [f"{crash}{ROUND}"]}, [one], "verified"),
        "never started": ({"faults": [f"{crash}0"]}, [one], "verified"),
        "suspended": ({"faults": ["loss:rate=0"], "on_event": suspend(one)}, [one], "verified"),
        "partition that heals": ({"faults": [f"{partition},seconds=5"]}, [], "same"),
        "partition that lasts": ({"faults": [partition]}, side, "verified"),
        "supervisor killed": ({"faults": [f"crash:agent=supervisor,round={ROUND}"]}, ["supervisor"], "same"),
        "manager killed": (
            {"faults": [f"crash:agent=network-manager,round={ROUND}"]},
            ["network-manager"],
            "not cleared",
        ),
    }


def judge(result, clean):
    """What became of the trades, and the gap of a market that is not the clean one."""
    if result.status != "converged":
        return "passed off as safe" if result.summary["network"]["within_limits"] else "not cleared", None
    if result.rows("trades") == clean.rows("trades"):
        return "same", None
    verdict = peerwatt.verify(result)
    return "verified" if verdict.ok else "; ".join(verdict.failures), verdict.figures["gap"]


def main(case, folder):
    scenario, passed = peerwatt.load(case), True
    clean = peerwatt.run(scenario, out=folder / "clean")
    for name, (options, *expected) in outages([agent.id for agent in scenario.agent]).items():
        result = peerwatt.run(scenario, out=folder / name, **options)
        (trades, gap), summary = judge(result, clean), result.summary
        ok = [summary["absent"], trades] == expected and not summary["expelled"]
        facts = {key: summary[key] for key in ("status", "rounds", "absent")}
        print(json.dumps({"outage": name, "ok": ok, **facts, "trades": trades, "gap": gap}), flush=True)
        passed &= ok
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", nargs="?", default="ieee37", help="a market with a network manager")
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(parser.parse_args().case, Path(scratch)))
