"""Small microgrid scenarios, whose answers can be worked out on paper."""

import math
from itertools import pairwise

import numpy as np

from peerwatt._run import RunOptions, run_scenario
from peerwatt.scenario._load import parse_scenario
from peerwatt.verification._verify import verify_result

KV = 10.0


def chain(buses=2, ohm=1e-3, **limits):
    """A feeder of buses "1", "2", ... in a row."""
    names = [str(number) for number in range(1, buses + 1)]
    lines = [{"from_bus": a, "to_bus": b, "r_ohm": ohm, "x_ohm": ohm} for a, b in pairwise(names)]
    return {
        "network": {"buses": [{"id": name, "kv": KV} for name in names], "lines": lines, "slack": "1"},
        **limits,
    }


def unit(**keys):
    limits = {"bus": "1", "max_kw": 200, "min_kvar": -100, "max_kvar": 100}
    return limits | {"cost_quadratic": 0.001, "cost_linear": 0.1} | keys


def microgrid(name, kw=100, **keys):
    """At a price of 0.2 its generator gives 50 kW."""
    return {"id": name, "feeder": chain(), "load": [{"bus": "2", "kw": kw}], "generator": [unit()]} | keys


def tie(start, end, kva=500, ohm=1e-3, **keys):
    ends = {"from_party": start, "from_bus": "2", "to_party": end, "to_bus": "1"}
    return ends | {"r_ohm": ohm, "x_ohm": ohm, "rating_a": kva / (math.sqrt(3) * KV)} | keys


def scenario_data(microgrids, ties=None, price=(0.2, 0.2), operator=None, grid=None, **keys):
    return {
        "format_version": 1,
        "scheme": "microgrids",
        "horizon": {"intervals": len(price)},
        "grid": {"buy_price": list(price), "sell_price": list(price)} | (grid or {}),
        "operator": {"feeder": chain()} | (operator or {}),
        "microgrid": microgrids,
        "tie": ties or [tie("operator", one["id"]) for one in microgrids],
    } | keys


def scenario(*args, **keys):
    return parse_scenario(scenario_data(*args, **keys))


def town(**keys):
    """Two microgrids with losses, reserves, a battery and a unit that is worth starting only at times."""
    errors = np.random.default_rng(1).normal(0, 10, (12, 3)).round(2).tolist()
    peaker = unit(min_kw=40, cost_linear=0.25, cost_fixed=1, initially_on=False, max_kva=150)
    battery = {"bus": "2", "capacity_kwh": 40, "charge_kw": 20, "discharge_kw": 20}
    north = microgrid(
        "north",
        feeder=chain(3, 2.0),
        generator=[unit(reserve_up_price=0.02, reserve_down_price=0.02), peaker],
        risk={"demand_errors": [errors], "max_shortage_share": 0.05},
    )
    south = microgrid("south", [60, 150, 90], feeder=chain(2, 3.0), battery=[battery])
    operator = {"feeder": chain(2, 5.0), "load": [{"bus": "2", "kw": 300, "kvar": 100}]}
    ties = [tie("operator", name, ohm=1.0) for name in ("north", "south")]
    return scenario([north, south], ties, price=(0.15, 0.5, 0.25), operator=operator, **keys)


def run(case, folder, *faults, simulate=True, seed=0):
    return run_scenario(case, RunOptions(out=folder / "result", faults=faults, simulate=simulate, seed=seed))


def verified(result):
    """The figures of a result that passes."""
    verdict = verify_result(result)
    assert not verdict.failures
    return verdict.figures


def column(result, file, name, **where):
    rows = [row for row in result.rows(file) if all(row[key] == value for key, value in where.items())]
    return [float(row[name]) for row in rows]


def decisions(result, action):
    return [decision for decision in result.summary["decisions"] if decision["action"] == action]
