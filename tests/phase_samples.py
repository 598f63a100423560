"""Small phase-balancing scenarios, and a way to run them."""

import numpy as np

from peerwatt._run import RunOptions, run_scenario
from peerwatt.scenario._load import parse_scenario


def microgrid(agents, intervals=1, buy=0.3, sell=0.1, minutes=60, **sections):
    return {
        "format_version": 1,
        "scheme": "phase-balancing",
        "horizon": {"intervals": intervals, "minutes": minutes},
        "grid": {"buy_price": buy, "sell_price": sell},
        "agent": agents,
        **sections,
    }


def run(data, folder, *faults, simulate=True, after=None):
    options = RunOptions(out=folder, faults=faults, simulate=simulate, after=after)
    return run_scenario(parse_scenario(data), options)


def phase_totals(result, column="after_kw"):
    """[intervals, phases]"""
    return np.array([float(row[column]) for row in result.rows("phases.csv")]).reshape(-1, 3)


def random_microgrid(
    seed, *, owners=5, intervals=4, kw=1.0, price=1.0, sun=1.0, dip=0.0, kappa=0.02, ample=True
):
    """Devices of every kind on random phases, dealt out to a few owners, so that most mix phases.

    `sun` scales PV, and `dip` lowers the tariff, to below zero if it is large. With `ample`, each phase
    also has a dear generator that is large enough to balance anything.
    """
    random = np.random.default_rng(seed)

    def between(low, high, unit=1.0, count=None):
        return unit * random.uniform(low, high, count)

    def series(low, high):
        return between(low, high, kw, intervals)

    def store():
        power = between(2, 8, kw)
        sizes = {"capacity_kwh": between(8, 20, kw), "charge_kw": power, "discharge_kw": power}
        return sizes | {"wear_cost": between(0, 0.02, price)}

    devices = [
        *(("load", {"kw": series(2, 20), "shed_price": between(0.8, 2, price)}) for _ in range(2)),
        *(("load", {"kw": series(2, 20)}) for _ in range(2)),
        *(("pv", {"kw": sun * series(0, 12)}) for _ in range(2)),
        ("wind", {"kw": series(0, 8), "curtailable": False}),
        *(("battery", store()) for _ in range(2)),
        ("vehicle", store() | {"departure": intervals, "soc_start": 0.4, "soc_required": 0.6}),
        ("shiftable_load", {"kw": series(2, 8), "max_kw": 12 * kw, "shift_cost": between(0, 0.05, price)}),
        ("generator", {"max_kw": 10 * kw, "cost_linear": 0.15 * price, "cost_quadratic": 0.01 * price / kw}),
        (
            "flexible_load",
            {"max_kw": 10 * kw, "utility_linear": 0.3 * price, "utility_quadratic": 0.01 * price / kw},
        ),
    ]
    for _, device in devices:
        device["phase"] = str(random.choice(["a", "b", "c", "abc"], p=[0.4, 0.3, 0.2, 0.1]))
    for phase in "abc" if ample else "":
        reserve = {"max_kw": 150 * sun * kw, "cost_linear": between(0.5, 1, price), "phase": phase}
        devices.append(("generator", reserve))
    agents = [{"id": f"owner-{number}"} for number in range(owners)]
    for place, number in enumerate(random.permutation(len(devices))):
        kind, device = devices[number]
        agents[place % owners].setdefault(kind, []).append(device)
    buy = between(0.15 - dip, 0.35, price, intervals)
    risk = {"scenarios": 4, "weight": float(random.choice([0, 0.2, 1])), "confidence": 0.75, "seed": seed}
    return microgrid(agents, intervals, buy, buy - 0.05 * price, balancing={"kappa": kappa}, risk=risk)
