"""What the robust PV model costs, on one plant of 100 kW that sells at a fixed price.

    python benchmarks/uncertainty.py

It prints the radius against the number of samples, the light form (18) against the exact form (16c), and
each rule's cost on days that it has not seen. All are means over the four SimBench PV shapes.
"""

import csv
from itertools import product

import cvxpy as cp
import numpy as np

from peerwatt.devices._uncertain import Uncertainty, committed_renewable, wasserstein_radius
from peerwatt.protocol._program import Floats
from peerwatt.scenario._cases import FEEDERS
from peerwatt.schema._values import Horizon

KW, PRICE, SAMPLES, WINDOW = 100, 0.10, 40, 10
PEER_PRICES, BUY_PRICE = (0.08, 0.25), 0.30
PENALTIES = (0.002, 0.01, 0.05)
METHODS = ("light", "exact", "sample_average", "worst_case")


def plants() -> Floats:
    """[plants, days, hours] in kW."""
    with (FEEDERS.parent / "_profiles" / "hourly_90d.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    names = [name for name in rows[0] if name.startswith("pv")]
    return KW * np.array([[float(row[name]) for row in rows] for name in names]).reshape(len(names), -1, 24)


def commit(samples: Floats, method: str, penalty: float) -> tuple[Floats, float]:
    """The best commitment, and the penalty that the model expects for it."""
    spec = Uncertainty.model_validate({"samples": samples.tolist(), "penalty": penalty, "method": method})
    return best(spec, samples[-1], PRICE)


def best(spec: Uncertainty, forecast: Floats, price: float) -> tuple[Floats, float]:
    model = committed_renewable(spec, forecast, Horizon(intervals=24))
    problem = cp.Problem(cp.Minimize(model.cost - price * cp.sum(model.p)), list(model.constraints))
    problem.solve(cp.CLARABEL)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"{spec.method} ended with {problem.status}")
    committed = model.decisions["output_kw"].value
    return committed, problem.value + price * committed.sum()


def radii(output: Floats) -> None:
    print("samples, radius at noon (kW), over 200 random draws of days")
    rng = np.random.default_rng(0)
    for count in (5, 10, 20, 40, 80):
        draws = [output[:, rng.permutation(90)[:count], 12] for _ in range(200)]
        print(f"{count:4} {wasserstein_radius(np.vstack(draws).T, 0.95).mean():6.2f}")


def bounds(output: Floats) -> None:
    print("penalty, then the optimal cost of a day under (18) and (16c), and their expected penalties")
    for penalty in PENALTIES:
        found = [[commit(plant[:SAMPLES], method, penalty) for method in METHODS[:2]] for plant in output]
        expected = np.array([[miss for _, miss in both] for both in found])
        optimal = expected - PRICE * np.array([[kw.sum() for kw, _ in both] for both in found])
        bounded = (optimal[:, 0] >= optimal[:, 1]).all()
        print(penalty, optimal.mean(axis=0).round(2), expected.mean(axis=0).round(2), f"bounded: {bounded}")


def held_out(output: Floats) -> None:
    """Each commitment is made from 40 days, and judged on the 10 that follow."""
    print("penalty, rule, mean cost of a held-out day, mean of the worst tenth, share of windows as promised")
    windows = [
        (plant[start - SAMPLES : start], plant[start : start + WINDOW], plant[start - 1 : start + WINDOW - 1])
        for plant in output
        for start in range(SAMPLES, 90, WINDOW)
    ]
    for penalty in PENALTIES:
        for rule in ("day_before", *METHODS):
            costs, kept = [], []
            for samples, days, before in windows:
                kw, promised = (before, 0.0) if rule == "day_before" else commit(samples, rule, penalty)
                misses = penalty * ((kw - days) ** 2).sum(axis=1)
                costs += list(misses - PRICE * kw.sum(axis=-1))
                kept.append(misses.mean() <= promised)
            worst = np.sort(costs)[-len(costs) // 10 :].mean()
            print(
                f"{penalty:6} {rule:15} {np.mean(costs):8.2f} {worst:8.2f} {np.mean(kept):5.0%}", flush=True
            )


def bought_back(output: Floats) -> None:
    """A committed kWh earns the peers' price, and a shortfall costs the buy price.

    The data hold no forecasts, so one is made up: the day's output with a seeded error of 25 % for
    the day and 15 % for each hour.
    """
    print("rule, mean cost of a held-out day, mean of the worst tenth, committed over actual energy")
    rng = np.random.default_rng(0)
    factors = rng.normal(1, 0.25, (*output.shape[:2], 1)) * rng.normal(1, 0.15, output.shape)
    forecasts = np.clip(output * factors, 0, KW)
    rules = {
        "forecast": None,
        "samples, squared penalty": {"penalty": PRICE / (0.5 * KW)},
        **{f"errors, {method}": {"shortfall_price": BUY_PRICE, "method": method} for method in METHODS[::2]},
    }
    for price, (rule, keys) in product(PEER_PRICES, rules.items()):
        costs, committed = [], []
        for plant, forecast in zip(output, forecasts, strict=True):
            for day in range(SAMPLES, 90):
                past, kw = slice(day - SAMPLES, day), forecast[day]
                history = (
                    {"errors": plant[past] - forecast[past]} if "errors" in rule else {"samples": plant[past]}
                )
                if keys:
                    spec = Uncertainty.model_validate(
                        {**history, **keys, "max_kw": KW if "errors" in rule else None}
                    )
                    kw = best(spec, forecast[day], price)[0]
                costs.append(BUY_PRICE * np.maximum(kw - plant[day], 0).sum() - price * kw.sum())
                committed.append(kw.sum())
        worst, share = np.sort(costs)[-len(costs) // 10 :].mean(), sum(committed) / output[:, SAMPLES:].sum()
        print(f"{price} {rule:26} {np.mean(costs):8.2f} {worst:8.2f} {share:5.0%}", flush=True)


if __name__ == "__main__":
    for study in (bought_back, radii, bounds, held_out):
        study(plants())
