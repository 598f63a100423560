"""Large markets, long horizons and warm starts.

    python benchmarks/scale.py real 141 300        # real processes, 8 nearest partners each
    python benchmarks/scale.py simulated 100 1000
    python benchmarks/scale.py intervals           # ieee37 by the quarter hour
    python benchmarks/scale.py warm                # ieee37 again, after a change of forecast

Each prints one JSON object a run. With --verify it is also judged against the central solve.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from market import FIGURES, ours
from measure import medians

import peerwatt
from peerwatt.scenario._store import save_scenario

SERIES = ("kw", "kvar", "buy_price", "sell_price", "samples")


def town(agents):
    """ieee37's agents, drawn at random, on a tree of laterals with about 25 buses each."""
    rng, base = (
        np.random.default_rng(agents),
        peerwatt.load("ieee37").model_dump(mode="json", exclude_defaults=True),
    )
    lines = []
    for bus in range(1, agents + 1):
        place = (bus - 1) % 25
        parent = bus - int(rng.integers(1, min(place, 3) + 1)) if place else 0
        ohm = rng.uniform(0.06, 0.2)
        lines.append(
            {"from_bus": str(parent), "to_bus": str(bus), "r_ohm": ohm, "x_ohm": ohm / 2, "rating_a": 230}
        )
    buses = [{"id": str(bus), "kv": 4.8} for bus in range(agents + 1)]
    base["feeder"]["network"] = {"slack": "0", "buses": buses, "lines": lines}
    base["market"]["partners"] = "nearest"
    drawn = rng.choice(base["agent"], agents)
    base["agent"] = [agent | {"id": str(bus), "bus": str(bus)} for bus, agent in enumerate(drawn, 1)]
    return peerwatt.build(base)


def reshaped(change, **horizon):
    """ieee37 with every series passed through `change(key, values)`."""

    def walk(node, key=None):
        if isinstance(node, dict):
            return {name: walk(value, name) for name, value in node.items()}
        if isinstance(node, list):
            return change(key, np.array(node)) if key in SERIES else [walk(value, key) for value in node]
        return node

    data = walk(peerwatt.load("ieee37").model_dump(mode="json", exclude_defaults=True))
    return peerwatt.build(data | {"horizon": data["horizon"] | horizon})


def quarter_hours(key, values):
    if key.endswith("price"):
        return values.repeat(4)
    return np.apply_along_axis(lambda day: np.interp(np.arange(96) / 4 - 0.375, range(24), day), -1, values)


def report(name, scenario, args, *options, keep=None):
    with tempfile.TemporaryDirectory() as folder:
        save_scenario(scenario, Path(folder))
        run = ours(folder, *options, keep=keep, check=args.verify)
    print(json.dumps({"case": name, **medians([run], FIGURES)}), flush=True)


def warm(args):
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        cold = Path(folder) / "cold"
        report("cold", peerwatt.load("ieee37"), args, "--simulate", keep=cold)
        changes = {
            "every forecast 1 % higher": lambda key, x: x * 1.01 if key == "kw" else x,
            "2 % noise on every forecast": lambda key, x: (
                x * rng.normal(1, 0.02, x.shape) if key == "kw" else x
            ),
        }
        for name, change in changes.items():
            report(name, reshaped(change), args, "--simulate", "--warm", cold)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=("real", "simulated", "intervals", "warm"))
    parser.add_argument("agents", type=int, nargs="*")
    parser.add_argument("--verify", action="store_true")
    args = parser.parse_args()
    if args.what == "warm":
        warm(args)
    elif args.what == "intervals":
        report("96 intervals", reshaped(quarter_hours, intervals=96, minutes=15), args)
    for count in args.agents:
        report(
            f"{count} agents, {args.what}", town(count), args, *["--simulate"] * (args.what == "simulated")
        )
