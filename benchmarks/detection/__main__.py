"""Attacks markets in every rogue mode, runs honest ones, and prints the tables of docs/benchmarks.md.

    python benchmarks/detection [--first 3000] [--seeds 6] [--honest 400] [--processes 2] [--docs]

Each finished run is appended to results/detection.jsonl, and a later call does only those that are missing.

What the columns count:

- stopped: Every rogue was put out or lost all its victims, the rest cleared within 0.1 % of their optimum,
  and the same market has no decision without the attack. *Late* is a persistent attack, so not
  `intermittent`, that lasted more than 30 rounds.
- harmless: Some attack went on, but the market cleared within 0.1 %.
- other costs: It cleared further off, and the rogue's offers were those of an honest agent with other costs.
- needed: The rogues were stopped, but there is no retailer and no schedule exists without them.
- missed: None of these.
- rounds: Median and most, from the start to the stop.
- gained: Median and most, in money: what the attack took off the rogues' bills, their own costs included.
- wrongful blame: An honest agent was expelled, or named in an alarm.

An attack normally starts in the round in which the rogue first misbehaves. For `refuse` that is when its
first promise is due, and for `late` it is its first noise. Three attacks send just what an honest agent
might: a refusal to stop, one price repeated to all partners, and one markup to all partners. They do no harm
until the rogue alone keeps the market open. So each is timed from the first round, after the last decision,
in which everybody else is settled.

The paper's rule gets 60 rounds, and counts as having stopped an attack even if the market has not cleared by
then.

The honest runs are ordinary markets, with seeds from 6000 on. A third have a feeder and three times the PV,
so that its limits bind, a third have 20 % loss, and a fifth have no supervisor. Every seventh is run again
without loss and with a rogue that never starts, and the two results are compared bit for bit.
"""

import argparse
import json
import traceback
from collections import Counter
from collections.abc import Iterator
from itertools import product
from multiprocessing import Pool
from pathlib import Path
from statistics import median
from typing import Any

from cases import attacked_case
from trial import attack_trial, honest_trial

from peerwatt.agents._market.rogues import ROGUE_MODES

Run = dict[str, Any]
SOON = 30
OTHER_JUDGES = 3
"""They meet the attacks of every third seed."""
PAGE, MARK = Path(__file__).parents[2] / "docs" / "benchmarks.md", "<!-- benchmark -->"


def jobs(first: int, seeds: int, honest: range) -> Iterator[Run]:
    """Seed by seed, so that a part of the log is a smaller benchmark."""
    for seed in range(first, first + seeds):
        for judge in ("supervisor", "agents", "paper")[: 1 if seed % OTHER_JUDGES else 3]:
            for case, mode in product(("feeder", "sparse", "ordinary"), ROGUE_MODES):
                if mode != "false_injection" or attacked_case(case, seed).feeder:
                    loss = judge == "supervisor" and seed % 2 == 1
                    yield {"case": case, "mode": mode, "seed": seed, "loss": loss, "judge": judge}
    yield from ({"seed": number} for number in honest)


def row(runs: list[Run]) -> list[str]:
    results = Counter(run["result"] for run in runs)
    stopped = [run for run in runs if run["result"] == "stopped"]
    delays = [run["delay"] for run in stopped]
    late = sum(run["delay"] > SOON and run["mode"] != "intermittent" for run in stopped)
    gained = [run["gained"] for run in runs if run["gained"] is not None]
    return [
        str(len(runs)),
        f"{results['stopped']}" + (f" ({late} late)" if late else ""),
        *(str(results[name]) for name in ("harmless", "other costs", "needed", "missed")),
        f"{median(delays):g} / {max(delays)}" if delays else "–",
        f"{median(gained):z.2f} / {max(gained):z.2f}" if gained else "–",
        str(sum(bool(run["blamed"]) for run in runs)),
    ]


def tables(runs: list[Run]) -> Iterator[str]:
    results = ("stopped", "harmless", "other costs", "needed", "missed")
    columns = ("runs", *results, "rounds", "gained", "wrongful blame")
    yield f"| mode | judge | {' | '.join(columns)} |"
    yield "| --- " * (len(columns) + 2) + "|"
    for mode, judge in (*product((*ROGUE_MODES, "all"), ["supervisor"]), ("all", "agents"), ("all", "paper")):
        if chosen := [run for run in runs if run.get("judge") == judge and mode in (run["mode"], "all")]:
            yield f"| {mode} | {judge} | {' | '.join(row(chosen))} |"
    ours = [run for run in runs if run.get("judge") in ("supervisor", "agents")]
    uncleared = sum(run["gap"] is None and run["result"] != "needed" for run in ours)
    yield f"\n- Runs under the default rule that did not clear, other than *needed*: {uncleared}"
    yield f"- Honest agents shut out in them: {sum(len(run['shut_out']) for run in ours)}"
    yield f"- Links cut between two honest agents: {sum(run['honest_links_cut'] for run in ours)}"
    honest = [run for run in runs if "judge" not in run]
    counts = {key: sum(bool(run[key]) for run in honest) for key in ("loss", "binding", "decisions", "same")}
    yield (
        f"- Honest runs: {len(honest)}, of which {counts['loss']} with loss and {counts['binding']} with "
        f"binding limits. {sum(run['status'] == 'converged' for run in honest)} converged, "
        f"{counts['decisions']} had any decision, and {counts['same']} of "
        f"{sum(run['same'] is not None for run in honest)} gave the same bits with a rogue that never starts"
    )


def perform(job: Run) -> Run:
    try:
        found = attack_trial(**job) if "judge" in job else honest_trial(**job)
    except Exception:
        found = {"error": traceback.format_exc()}
    return {"job": json.dumps(job), **job, **found}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=3000, help="nothing was tuned on the default")
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--honest", type=int, default=400)
    parser.add_argument("--first-honest", type=int, default=6000, help="likewise")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--log", type=Path, default=Path("results/detection.jsonl"))
    parser.add_argument("--docs", action="store_true", help="also write the table into docs/benchmarks.md")
    args = parser.parse_args()
    honest = range(args.first_honest, args.first_honest + args.honest)
    args.log.parent.mkdir(parents=True, exist_ok=True)
    args.log.touch()
    runs = [json.loads(line) for line in args.log.read_text().splitlines()]
    done = {run["job"] for run in runs}
    missing = [job for job in jobs(args.first, args.seeds, honest) if json.dumps(job) not in done]
    with Pool(args.processes) as pool, args.log.open("a") as log:
        for run in pool.imap_unordered(perform, missing):
            runs.append(run)
            print(json.dumps(run), file=log, flush=True)
    if failed := [run for run in runs if "error" in run]:
        raise SystemExit(
            f"{len(failed)} runs raised an error. The first: {failed[0]['job']}\n{failed[0]['error']}"
        )
    text = "\n".join(tables(runs))
    print(text)
    if args.docs:
        before, _, after = PAGE.read_text().split(MARK)
        PAGE.write_text(f"{before}{MARK}\n{text}\n{MARK}{after}")


if __name__ == "__main__":
    main()
