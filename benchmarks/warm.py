"""Rounds that a market of `homes` takes when it starts from the market of one interval before, simulated.

    python benchmarks/warm.py                   # ten days on which nothing was tuned
    python benchmarks/warm.py --as-host         # from what a community's host knows: no marginal prices
    python benchmarks/warm.py --gap 0.001

Each day clears one market cold, and then four in a row, each an hour later and warm from the last. The
batteries begin where the last market's first hour left them. The days begin at hours spread round the clock.
Every warm market counts, with all its rounds. It passes if it converged and `verify` passes it.
"""

import argparse
import json
import tempfile
from collections import Counter
from contextlib import nullcontext
from datetime import datetime, timedelta
from statistics import median
from unittest.mock import patch

import numpy as np

import peerwatt
from peerwatt.deploy._market.warm import Memory
from peerwatt.outcome._market.days import resumed
from peerwatt.verification._market.checks import read_clearing

FIRST, HOURS = datetime(2017, 3, 15), 4


def market(start, gap, before=None):
    scenario = peerwatt.load("homes", {"horizon.start": f"{start:%Y-%m-%d %H:%M}", "market.gap": gap})
    rows = (row for row in (before.rows("devices") if before else ()) if row["interval"] == 0)
    states = {(row["agent"], row["device"]): {"soc": row["soc"]} for row in rows if row["soc"] is not None}
    return resumed(scenario, states, always=True)


def as_host(parts, scenario, earlier):
    clearing = read_clearing(earlier, earlier.scenario)[0]
    trades = [(*trade.link.ends, trade.kw, trade.price) for trade in clearing.trades]
    agents = {one.agent.id: (one.injection, one.network_price) for one in clearing.accounts}
    memory = Memory.of_trades(trades, agents, scenario.market.trade_fee)
    return memory.later(1, scenario.horizon).priced(scenario).handed_to(parts)


def resale(result):
    """The energy that agents trade beyond their own need or output, as a share of all that is traded."""
    sold, bought = Counter(), Counter()
    for row in result.rows("trades"):
        sold[row["interval"], row["seller"]] += row["kw"]
        bought[row["interval"], row["buyer"]] += row["kw"]
    own = {(row["interval"], row["agent"]): row["p_kw"] for row in result.rows("schedule")}
    beyond = (max(bought[key] - max(-kw, 0), sold[key] - max(kw, 0), 0) for key, kw in own.items())
    return sum(beyond) / sold.total()


def day(number, gap, folder):
    start, result = FIRST + timedelta(days=number, hours=7 * number % 24), None
    for hour in range(HOURS + 1):
        scenario = market(start + timedelta(hours=hour), gap, result)
        result = peerwatt.run(scenario, out=f"{folder}/{number}-{hour}", simulate=True, warm=result)
        figures = {key: result.summary[key] for key in ("rounds", "proven_gap")}
        yield {
            "day": number,
            "hour": hour,
            **figures,
            "resale": resale(result),
            "ok": peerwatt.verify(result).ok,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--days", type=int, default=10)
    parser.add_argument("--gap", type=float, default=0.01)
    parser.add_argument("--as-host", action="store_true")
    args, runs = parser.parse_args(), []
    start = patch("peerwatt._run.warmed", as_host) if args.as_host else nullcontext()
    with tempfile.TemporaryDirectory() as folder, start:
        for number in range(args.days):
            for run in day(number, args.gap, folder):
                print(json.dumps(run), flush=True)
                runs.append(run)
    print("| start | markets | pass | median rounds | most | mean resale |")
    for name, warm in (("cold", False), ("warm", True)):
        own = [run for run in runs if bool(run["hour"]) == warm]
        rounds, resold = [run["rounds"] for run in own], np.mean([run["resale"] for run in own])
        passed = sum(run["ok"] for run in own)
        print(f"| {name} | {len(own)} | {passed} | {median(rounds):g} | {max(rounds)} | {resold:.1%} |")


if __name__ == "__main__":
    main()
