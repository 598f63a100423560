"""What the robust PV model costs, on one plant of 100 kW that sells at a fixed price.

    python benchmarks/uncertainty.py

It prints the radius against the number of samples, the light form (18) against the exact form (16c), and
each rule's cost on days that it has not seen. All are means over the four SimBench PV shapes.
"""

import csv

import cvxpy as cp
import numpy as np

from peerwatt.devices._uncertain import Uncertainty, committed_renewable, wasserstein_radius
from peerwatt.protocol._program import Floats
from peerwatt.scenario._cases import FEEDERS
from peerwatt.schema._values import Horizon

KW, PRICE, SAMPLES, WINDOW = 100, 0.10, 40, 10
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
    model = committed_renewable(spec, samples[-1], Horizon(intervals=24))
    problem = cp.Problem(cp.Minimize(model.cost - PRICE * cp.sum(model.p)), list(model.constraints))
    problem.solve(cp.CLARABEL)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"{method} ended with {problem.status}")
    committed = model.decisions["output_kw"].value
    return committed, problem.value + PRICE * committed.sum()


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


if __name__ == "__main__":
    for study in (radii, bounds, held_out):
        study(plants())
