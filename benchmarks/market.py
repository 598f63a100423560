"""The market beside what users would run instead. `make bench` runs it.

    python benchmarks/market.py [--repeats 3] [--only ours central ...] [--beside COMMIT] [--disropt-env DIR]
    python benchmarks/market.py --quick

Prints one JSON object of medians. With `--beside`, that commit is installed under build/, and the two take
turns. `ratios` says how many times as much time or memory the other takes.
Run it on an otherwise idle machine.
"""

import argparse
import json
import platform
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import tomli_w
from commits import compile_ours, environment
from compose import can_run, compose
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
RELEASE = "2a9f186"
QUICK = {
    "only": ["ours", "simulated", "lossy", "script"],
    "repeats": 2,
    "penalties": [0.005],
    "beside": RELEASE,
}
"""The penalty is the one that the screening finds."""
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


def ours(case, *options, keep=None, check=False, python=sys.executable):
    """One run, from command to result."""
    with tempfile.TemporaryDirectory() as scratch:
        out = keep or Path(scratch) / "out"
        command = [python, "-m", "peerwatt", "run", case, "--out", out, "--json", "--quiet"]
        run = measure([*command, *options])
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


def ratios(found, commit):
    pairs = [(f"{name} at {commit}", name) for name in ("ours", "simulated", "compose")]
    return {
        f"{one} / {other}": {
            key: round(found[one][key] / found[other][key], 2)
            for key in ("wall_s", "cpu_s", "memory_mb")
            if key in found[one]
        }
        for one, other in [*pairs, ("script", "ours"), ("lossy", "ours")]
        if one in found and other in found
    }


def main(args):
    found = {"case": args.case, "cores": psutil.cpu_count(), "python": platform.python_version()}
    repeats = range(args.repeats)

    earlier = environment(args.beside) if args.beside else None
    compile_ours()

    def note(name, runs):
        found[name] = medians(runs, FIGURES)
        print(name, found[name], file=sys.stderr)

    def repeated(name, once, other=None):
        """The earlier commit runs in between, so that a change in the machine's speed strikes both."""
        pairs = [(once(number), other and other()) for number in repeats] if name in args.only else []
        if pairs:
            note(name, [own for own, _ in pairs])
        if pairs and other:
            note(f"{name} at {args.beside}", [theirs for _, theirs in pairs])
        return [own for own, _ in pairs]

    def beside(*options):
        return earlier and (lambda: ours(args.case, *options, python=earlier))

    repeated("ours", lambda number: ours(args.case, check=number == 0), beside())
    repeated("simulated", lambda _: ours(args.case, "--simulate"), beside("--simulate"))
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
    if "compose" in args.only:
        found["compose"] = (
            compose() if can_run() else "skipped: there is no Docker engine with docker-compose"
        )
        if args.beside and can_run():
            found[f"compose at {args.beside}"] = compose(args.beside)
    print(json.dumps(found | {"ratios": ratios(found, args.beside)}, indent=2))


if __name__ == "__main__":
    contenders = ("ours", "simulated", *VARIANTS, "help", "central", "script", "disropt", "compose")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--case", default="ieee37")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=contenders, default=contenders)
    parser.add_argument(
        "--beside", metavar="COMMIT", help="also time `ours`, `simulated` and `compose` there"
    )
    parser.add_argument("--quick", action="store_true", help=f"as if given {QUICK}")
    parser.add_argument("--penalties", type=float, nargs="+", default=[0.005, 0.002, 0.015])
    parser.add_argument("--script-rounds", type=int, default=2000)
    parser.add_argument(
        "--disropt-env", type=Path, help="a virtual environment with disropt, mpich and mpi4py"
    )
    parser.add_argument("--disropt-agents", type=int, nargs="+", default=[8, 12], help="16 need some 20 GB")
    parser.add_argument("--disropt-penalty", type=float, default=0.005, help="ρ times the agents squared")
    if parser.parse_args().quick:
        parser.set_defaults(**QUICK)
    main(parser.parse_args())
