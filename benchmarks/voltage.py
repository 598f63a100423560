"""True gaps and claimed bounds where an upper voltage limit binds hard, simulated.

    OTHER/.venv/bin/python benchmarks/voltage.py > before.jsonl    # another checkout's interpreter
    python benchmarks/voltage.py --before before.jsonl             # seeds 7000 to 7099, not tuned on

Each market is a day on a rural cable, whose resistance is such that the roofs' full output would raise the
voltage at its end by four to eight times what the limit allows. Every seed counts, whatever its status.

- A result with a `proven_gap` claims a global bound unless its `proof` is "local".
- Its true gap is its cost above the least that is known for that seed, as a share of `verify`'s scale. The
  least is that of `verify` and of the market, in this run and in the one before.
- A bound is beaten if the true gap exceeds it by more than a millionth of the scale.
- A market that does not clear has an infinite gap.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np

import peerwatt

INTERVALS, KV, RISE_PU = 12, 0.4, 0.03
_HOURS = 2 * np.arange(INTERVALS) + 1.0
_SUN = np.maximum(np.cos((_HOURS - 12.5) * np.pi / 13), 0) ** 1.5
_DEMAND = 0.2 + 0.3 * np.exp(-((_HOURS - 8) ** 2) / 6) + 0.6 * np.exp(-((_HOURS - 19) ** 2) / 8)


def home(random, id, bus):
    roof = {
        "kw": (random.uniform(8, 14) * _SUN).round(3).tolist(),
        "max_kvar": random.choice([0.0, 0.0, 3.0]),
    }
    load = {"kw": (_DEMAND * random.uniform(0.5, 2, INTERVALS)).round(3).tolist()}
    agent = {"id": id, "bus": bus, "load": [load], "pv": [roof]}
    if random.random() < 0.6:
        kwh = random.choice([10.0, 13.5, 30.0, 60.0])
        kw = min(0.4 * kwh, 11.0)
        losses = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
        agent["battery"] = [{"capacity_kwh": kwh, "charge_kw": kw, "discharge_kw": kw, **losses}]
    return agent


def rural_cable(seed):
    random = np.random.default_rng(seed)
    homes, spans = int(random.integers(5, 8)), int(random.integers(3, 6))
    places = [1 + at * spans // homes for at in range(homes)]
    agents = [home(random, f"h{at}", f"b{place}") for at, place in enumerate(places)]
    kw_spans = sum(place * max(agent["pv"][0]["kw"]) for place, agent in zip(places, agents, strict=True))
    ohm = random.uniform(4, 8) * RISE_PU * 1000 * KV**2 / kw_spans
    reactance = random.uniform(0.2, 0.6) * ohm
    network = {
        "buses": [{"id": f"b{at}", "kv": KV} for at in range(spans + 1)],
        "lines": [
            {"from_bus": f"b{at}", "to_bus": f"b{at + 1}", "r_ohm": ohm, "x_ohm": reactance}
            for at in range(spans)
        ],
        "slack": "b0",
    }
    buy = np.select([_HOURS < 6, abs(_HOURS - 19) < 3], [0.18, 0.38], 0.27)
    return peerwatt.build(
        {
            "horizon": {"intervals": INTERVALS, "minutes": 120},
            "grid": {"buy_price": buy.tolist(), "sell_price": round(random.uniform(0.04, 0.1), 3)},
            "feeder": {"network": network, "v_min_pu": 0.95, "v_max_pu": 1 + RISE_PU},
            "agent": agents,
        }
    )


def measure(seed):
    with tempfile.TemporaryDirectory() as folder:
        started = time.process_time()
        result = peerwatt.run(rural_cable(seed), out=f"{folder}/out", simulate=True)
        cpu_s, verdict = time.process_time() - started, peerwatt.verify(result)
    return {
        "seed": seed,
        **{key: result.summary.get(key) for key in ("rounds", "total_cost", "proven_gap", "proof")},
        **{key: verdict.figures.get(key) for key in ("central_cost", "gap_scale")},
        "passes": verdict.ok,
        "cpu_s": round(cpu_s, 2),
    }


def true_gap(run, known):
    if run["total_cost"] is None:
        return np.inf
    same = [one for one in known if one["seed"] == run["seed"]]
    least = min(one[key] for one in same for key in ("total_cost", "central_cost") if one[key] is not None)
    return (run["total_cost"] - least) / next(one["gap_scale"] for one in same if one["gap_scale"])


def line(name, runs, known):
    gaps = np.array([true_gap(run, known) for run in runs])
    claims = [
        (run["proven_gap"], gap)
        for run, gap in zip(runs, gaps, strict=True)
        if run["proven_gap"] is not None and run["proof"] != "local"
    ]
    cells = (
        np.isfinite(gaps).sum(),
        len(claims),
        sum(gap > bound + 1e-6 for bound, gap in claims),
        (gaps <= 1e-3).sum(),
        *(f"{100 * np.quantile(gaps, share, method='higher'):.2f} %" for share in (0.5, 0.75, 0.9, 1)),
        f"{np.median([run['rounds'] for run in runs]):g}",
    )
    return f"| {name} | {' | '.join(map(str, cells))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", nargs="?", type=int, default=7000)
    parser.add_argument("count", nargs="?", type=int, default=100)
    parser.add_argument("--before", type=Path, help="what this script printed under another version")
    args, runs = parser.parse_args(), []
    for seed in range(args.first, args.first + args.count):
        runs.append(measure(seed))
        print(json.dumps(runs[-1]), flush=True)
    printed = args.before.read_text().splitlines() if args.before else []
    before = [json.loads(row) for row in printed if row.startswith("{")]
    print("| | cleared | global bounds | beaten | within 0.1 % | median gap | 75 % | 90 % | worst | rounds |")
    for name, own in (("before", before), ("now", runs)):
        if own:
            print(line(name, own, runs + before))


if __name__ == "__main__":
    main()
