"""The market beside what users would run instead. `make bench` runs it.

    python benchmarks/market.py [--repeats 3] [--only ours central ...] [--beside COMMIT] [--disropt-env DIR]

Prints one JSON object of medians. Run it on an otherwise idle machine.
"""

import argparse
import json
import platform
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import tomli_w
from commits import install
from measure import measure, medians

import peerwatt

HERE = Path(__file__).parent
FIGURES = (
    "wall_s",
    "cpu_s",
    "rounds",
    "messages",
    "envelopes",
    "bytes",
    "pss_mb",
    "first_round_s",
    "round_ms",
    "gap",
)
CENTRAL = """
import json, sys
from peerwatt.verification._market.reference import CentralMarket
from peerwatt.scenario._load import load_scenario
print(json.dumps({"cost": CentralMarket(load_scenario(sys.argv[1])).solve().cost}))
"""
LOSS = "--fault loss:rate=0.2"
VARIANTS = {
    "lossy": f"{{}} {LOSS}",
    "direct": "{} --transport direct",
    "microgrids": "microgrids33",
    "microgrids lossy": f"microgrids33 {LOSS}",
    "phases": "phases",
    "phases lossy": f"phases {LOSS}",
    "phases direct": "phases --transport direct",
    "phases direct lossy": f"phases --transport direct {LOSS}",
}


def ours(case, *options, keep=None, check=False, prefix=()):
    """One run, from command to result."""
    with tempfile.TemporaryDirectory() as scratch:
        out = keep or Path(scratch) / "out"
        command = [sys.executable, "-m", "peerwatt", "run", case, "--out", out, "--json", "--quiet"]
        run = measure([*prefix, *command, *options])
        assert run["status"] == "converged", run
        assert not run["expelled"], run
        if "--simulate" not in options:
            ends = {
                e["round"]: e["time"] for e in peerwatt.open_result(out).events() if e["event"] == "round"
            }
            first, last = min(ends), max(ends)
            run["round_ms"] = 1000 * (ends[last] - ends[first]) / (last - first)
            run["first_round_s"] = ends[first] - run["launched"]
        if check:
            verdict = peerwatt.verify(out)
            assert verdict.ok, verdict.failures
            run["gap"] = verdict.figures["gap"]
    counts = run["messages"]
    return run | {"messages": counts["sent"], "bytes": counts["bytes"], "envelopes": counts.get("envelopes")}


def script(args, optimum):
    command = [sys.executable, HERE / "script_admm.py", args.case, "--rounds", args.script_rounds]
    screened = {"penalty": args.penalties[0]}
    if args.penalties[1:]:
        screened = measure([*command, "--screen", *args.penalties, "--", optimum])
    run = measure([*command, "--penalty", screened["penalty"], "--", optimum])
    more = ("penalty", "rounds_to_1_kw", "loop_s_to_1_kw", "max_imbalance_kw")
    return medians([run], FIGURES + more) | {"status": run["status"], "screened": screened.get("tried")}


def against_disropt(args, agents, intervals, folder):
    """Half generators and half flexible loads, with no retailer, fees or feeder."""
    rng, entries, plain = np.random.default_rng(0), [], []
    for number in range(agents):
        quadratic, sells = float(rng.uniform(5e-4, 2e-3)), number % 2 == 0
        linear = rng.uniform(*((0.05, 0.15) if sells else (0.2, 0.4)), intervals).tolist()
        plain.append({"quadratic": quadratic, "linear": linear, "low": -60 * (not sells), "high": 60 * sells})
        kind, word = ("generator", "cost") if sells else ("flexible_load", "utility")
        device = {"max_kw": 60, f"{word}_quadratic": quadratic, f"{word}_linear": linear}
        entries.append({"id": str(number), kind: [device]})
    case, out = folder / f"{agents}.toml", folder / f"out-{agents}"
    case.write_text(
        tomli_w.dumps({"format_version": 1, "horizon": {"intervals": intervals}, "agent": entries})
    )
    run = ours(case, keep=out, check=True)
    optimum = peerwatt.verify(out).figures["central_cost"]
    paid = sum(row["kw"] * row["price"] for row in peerwatt.open_result(out).rows("trades"))
    market = {"agents": plain, "optimum": optimum, "money": max(abs(optimum), paid)}
    (folder / "market.json").write_text(json.dumps(market | {"penalty": args.disropt_penalty / agents**2}))
    bin = args.disropt_env / "bin"
    command = [
        bin / "mpiexec",
        "-n",
        agents,
        bin / "python",
        HERE / "disropt_market.py",
        folder / "market.json",
    ]
    theirs = measure(command, timeout=600)
    both = {"ours": medians([run], FIGURES), "disropt": medians([theirs], FIGURES)}
    return {"agents": agents, "intervals": intervals, "finished": theirs["status"] == "converged", **both}


def disropt(args):
    """Ever larger markets, until one takes more than ten minutes."""
    rungs = []
    with tempfile.TemporaryDirectory() as folder:
        for agents in args.disropt_agents:
            rungs.append(against_disropt(args, agents, 24, Path(folder)))
            print(rungs[-1], file=sys.stderr)
            if not rungs[-1]["finished"]:
                break
    return rungs


def main(args):
    found = {"case": args.case, "cores": psutil.cpu_count(), "python": platform.python_version()}
    repeats = range(args.repeats)

    def repeated(name, once, suffix=""):
        runs = [once(number) for number in repeats] if name in args.only else []
        if runs:
            found[name + suffix] = medians(runs, FIGURES)
            print(name + suffix, found[name + suffix], file=sys.stderr)
        return runs

    repeated("ours", lambda number: ours(args.case, check=number == 0))
    repeated("simulated", lambda _: ours(args.case, "--simulate"))
    if args.beside:
        with tempfile.TemporaryDirectory() as folder:
            earlier = partial(ours, args.case, prefix=install(args.beside, Path(folder)))
            repeated("ours", lambda _: earlier(), f" at {args.beside}")
            repeated("simulated", lambda _: earlier("--simulate"), f" at {args.beside}")
    for name, words in VARIANTS.items():
        repeated(name, lambda number, words=words: ours(*words.format(args.case).split(), "--seed", number))
    repeated(
        "help",
        lambda _: measure(["sh", "-c", f'"{sys.executable}" -m peerwatt --help >/dev/null; echo {{}}']),
    )
    central = repeated("central", lambda _: measure([sys.executable, "-c", CENTRAL, args.case]))
    if "script" in args.only:
        found["script"] = script(
            args, (central or [measure([sys.executable, "-c", CENTRAL, args.case])])[0]["cost"]
        )
    if "disropt" in args.only:
        found["disropt"] = disropt(args) if args.disropt_env else "skipped: give --disropt-env"
    print(json.dumps(found, indent=2))


if __name__ == "__main__":
    contenders = ("ours", "simulated", *VARIANTS, "help", "central", "script", "disropt")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--case", default="ieee37")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=contenders, default=contenders)
    parser.add_argument("--beside", metavar="COMMIT", help="also time `ours` and `simulated` at this commit")
    parser.add_argument("--penalties", type=float, nargs="+", default=[0.005, 0.002, 0.015])
    parser.add_argument("--script-rounds", type=int, default=2000)
    parser.add_argument(
        "--disropt-env", type=Path, help="a virtual environment with disropt, mpich and mpi4py"
    )
    parser.add_argument("--disropt-agents", type=int, nargs="+", default=[8, 12], help="16 need some 20 GB")
    parser.add_argument("--disropt-penalty", type=float, default=0.005, help="ρ times the agents squared")
    main(parser.parse_args())
