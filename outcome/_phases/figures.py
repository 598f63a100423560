"""A day's figures, as `summary.json` holds them."""

from collections import Counter
from typing import Any

import numpy as np

from peerwatt.netmanager._phases.band import rounding_kw
from peerwatt.outcome._phases.day import Day, unbalance
from peerwatt.outcome._phases.tables import resources
from peerwatt.protocol._program import Floats


def figures(day: Day) -> dict[str, Any]:
    before = sum(agent.before.cost for agent in day.agents.values())
    after = sum(agent.after.cost for agent in day.agents.values())
    return {
        "rounds": day.ledger.data["rounds"],
        "total_cost": after,
        "preliminary_cost": before,
        "rescheduling_cost": after - before,
        "bonus": float(sum(earned.sum() for earned in day.bonuses.values())),
        "kappa": day.band.kappa,
        "max_unbalance_before": _largest(unbalance(day.before_kw)),
        "max_unbalance_after": _largest(unbalance(day.after_kw)),
        "max_spread_before_kw": _largest(np.ptp(day.before_kw, axis=1)),
        "max_spread_after_kw": _largest(np.ptp(day.after_kw, axis=1)),
        "unbalanced_intervals_before": [
            n for n, kw in enumerate(day.before_kw) if day.band.excess(kw) > rounding_kw(kw)
        ],
        "unbalanced_intervals": np.flatnonzero(day.remainder_kw).tolist(),
        "max_remainder_kw": _largest(day.remainder_kw),
        "rounds_per_interval": float(np.mean(day.ledger.rounds)),
        "mean_signal": float(np.abs(day.ledger.signals).mean()),
        "max_signal": _largest(np.abs(day.ledger.signals)),
        **_shares(day),
        **_network(day),
    }


def _largest(values: Floats) -> float | None:
    return None if np.isnan(values).all() else float(np.nanmax(values))


def _shares(day: Day) -> dict[str, Any]:
    sums: dict[str, Any] = {"flexibility_kwh": Counter(), "bonus": Counter()}
    for row in resources(day):
        for name, by_kind in sums.items():
            by_kind[row["kind"]] += float(row[name])
    shares = {
        name: {kind: value / (by_kind.total() or 1.0) for kind, value in sorted(by_kind.items())}
        for name, by_kind in sums.items()
    }
    return {
        "flexibility_kwh": float(sums["flexibility_kwh"].total()),
        "flexibility_shares": shares["flexibility_kwh"],
        "bonus_shares": shares["bonus"],
    }


def _network(day: Day) -> dict[str, Any]:
    if not isinstance(day.flows, tuple):
        return {}
    found = {}
    for when, flow in zip(("before", "after"), day.flows, strict=True):
        found[f"max_current_unbalance_{when}"] = _largest(flow.current_unbalance)
        found[f"max_voltage_unbalance_{when}"] = _largest(flow.voltage_unbalance)
    if day.scenario.feeder:
        after = day.flows[1]
        found["min_voltage_pu"] = float(after.voltage_pu.min())
        found["max_voltage_pu"] = _largest(after.voltage_pu)
        found["max_loading"] = _largest(after.loading)
    return found
