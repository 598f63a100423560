"""Attacks two markets in every rogue mode, runs honest ones, and prints the tables of docs/detection.md.

    python benchmarks/detection [--seeds 20] [--honest 200] [--processes 2] [--docs]

Each finished run is appended to results/detection.jsonl. A later call does only those that are missing.
"""

import argparse
import json
from collections import Counter
from collections.abc import Iterator
from multiprocessing import Pool
from pathlib import Path
from statistics import median
from typing import Any

from trial import CASES, attack_trial, honest_trial

from peerwatt.agents._market.rogues import ROGUE_MODES

Run = dict[str, Any]
SOON = 30
UNSUPERVISED_SEEDS = 4
PAGE, MARK = Path(__file__).parents[2] / "docs" / "detection.md", "<!-- benchmark -->"


def jobs(seeds: int, honest: int) -> Iterator[Run]:
    """Seed by seed, so that a part of the log is a smaller benchmark. Loss changes no decision."""
    for seed in range(seeds):
        yield from ({"seed": number} for number in range(seed, honest, seeds)[:2])
        for judge, loss in (("supervisor", False), ("paper", False), ("supervisor", True), ("agents", False)):
            for case, mode in ((case, mode) for case in CASES for mode in ROGUE_MODES):
                possible = mode != "false_injection" or CASES[case].feeder
                if possible and (judge != "agents" or seed < UNSUPERVISED_SEEDS):
                    yield {"case": case, "mode": mode, "seed": seed, "loss": loss, "judge": judge}
        yield from ({"seed": number} for number in range(seed, honest, seeds)[2:])


def row(runs: list[Run]) -> list[str]:
    results = Counter(run["result"] for run in runs)
    delays = [run["delay"] for run in runs if run["result"] == "stopped"]
    persistent = [run for run in runs if run["result"] == "stopped" and run["mode"] != "intermittent"]
    late = sum(run["delay"] > SOON for run in persistent)
    return [
        str(len(runs)),
        f"{results['stopped']}" + (f" ({late} late)" if late else ""),
        *(str(results[name]) for name in ("harmless", "other costs", "missed")),
        f"{median(delays):g} / {max(delays)}" if delays else "–",
        str(sum(bool(run["blamed"]) for run in runs)),
    ]


def tables(runs: list[Run]) -> Iterator[str]:
    columns = ("runs", "stopped", "harmless", "other costs", "missed", "rounds", "wrongful blame")
    yield f"| mode | judge | {' | '.join(columns)} |"
    yield "| --- " * (len(columns) + 2) + "|"
    for mode in (*ROGUE_MODES, "all"):
        for judge in ("supervisor", "agents", "paper"):
            chosen = [run for run in runs if run.get("judge") == judge and mode in (run["mode"], "all")]
            if chosen:
                yield f"| {mode} | {judge} | {' | '.join(row(chosen))} |"
    ours = [run for run in runs if run.get("judge") in ("supervisor", "agents")]
    gaps = [run["gap"] for run in ours if run["result"] in ("stopped", "harmless")]
    yield f"\n- Largest gap where the attack was stopped or harmless: {max(gaps, default=0):.4%}"
    yield f"- Honest agents shut out: {sum(len(run['shut_out']) for run in ours)}"
    yield f"- Links cut between two honest agents: {sum(run['honest_links_cut'] for run in ours)}"
    honest = [run for run in runs if "judge" not in run]
    yield (
        f"- Honest runs: {len(honest)}, {sum(run['binding'] for run in honest)} with binding limits, "
        f"{sum(bool(run['decisions']) for run in honest)} with any decision; "
        f"{sum(run['status'] == 'converged' for run in honest)} converged"
    )


def perform(job: Run) -> Run:
    return {"job": json.dumps(job), **job, **(attack_trial(**job) if "judge" in job else honest_trial(**job))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--honest", type=int, default=200)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--log", type=Path, default=Path("results/detection.jsonl"))
    parser.add_argument("--docs", action="store_true", help="also write the table into docs/detection.md")
    args = parser.parse_args()
    args.log.parent.mkdir(parents=True, exist_ok=True)
    args.log.touch()
    runs = [json.loads(line) for line in args.log.read_text().splitlines()]
    done = {run["job"] for run in runs}
    missing = [job for job in jobs(args.seeds, args.honest) if json.dumps(job) not in done]
    with Pool(args.processes) as pool, args.log.open("a") as log:
        for run in pool.imap_unordered(perform, missing):
            runs.append(run)
            print(json.dumps(run), file=log, flush=True)
    text = "\n".join(tables(runs))
    print(text)
    if args.docs:
        before, _, after = PAGE.read_text().split(MARK)
        PAGE.write_text(f"{before}{MARK}\n{text}\n{MARK}{after}")


if __name__ == "__main__":
    main()
