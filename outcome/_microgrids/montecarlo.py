"""Plays the schedule against forecast errors that no party has seen.

A draw is a day stitched from blocks of four hours, each taken from a random held-out day, the same for all
parties. Each party covers its own error from its own reserves. The grid covers the rest, and the draw is
insecure if a limit then breaks. Results from before the proven gap shed that rest, and called that insecure.
"""

from dataclasses import dataclass

import numpy as np

from peerwatt.agents._microgrids.assets import Assets, risk_prices
from peerwatt.agents._microgrids.risk import error_shares, split_history
from peerwatt.devices._model import value_of
from peerwatt.outcome._microgrids.joined import JoinedNetwork
from peerwatt.outcome._microgrids.schedule import Schedule
from peerwatt.outcome._scheme import Table
from peerwatt.protocol._program import Complexes, Floats
from peerwatt.scenario._microgrids.schema import Unit
from peerwatt.schema._values import spread

_BLOCK_HOURS = 4  # Longer keeps more of the errors' persistence, and gives fewer different days.
_BATCH = 250  # More draws at once are faster, and take memory.
_COLUMNS = ("not_supplied_kwh", "curtailed_kwh", "dispatch_cost", "risk_cost", "intervals_beyond_limits")


@dataclass(frozen=True)
class Draws:
    results: Floats
    """[draws, _COLUMNS]"""
    held_out_days: int
    grid_covers: bool

    def table(self) -> Table:
        rows = [(draw, *row[:-1], int(row[-1])) for draw, row in enumerate(self.results.tolist())]
        return Table(("draw", *_COLUMNS), rows)

    def figures(self) -> dict[str, float]:
        short, curtailed, cost, risk, beyond = self.results.T
        return {
            "draws": len(short),
            "held_out_days": self.held_out_days,
            "insecure": int(((beyond > 0) | ((short > 0) & (not self.grid_covers))).sum()),
            "with_shortage": int((short > 0).sum()),
            "beyond_network_limits": int((beyond > 0).sum()),
            "energy_not_supplied_kwh": float(short.mean()),
            "curtailment_kwh": float(curtailed.mean()),
            "dispatch_cost": float(cost.mean()),
            "risk_cost": float(risk.mean()),
        }


def monte_carlo(schedule: Schedule, network: JoinedNetwork, *, grid_covers: bool) -> Draws | None:
    """None if no party states its errors. The draws are always the same, so `verify` can repeat them."""
    scenario = schedule.scenario
    risks = {name: scenario.parties[name].risk for name in schedule.parties}
    held_out = {name: split_history(risk)[1] for name, risk in risks.items() if risk}
    if not held_out or not scenario.cascade.draws:
        return None
    intervals = np.arange(scenario.horizon.intervals)
    block = (intervals * scenario.horizon.hours // _BLOCK_HOURS).astype(int)
    picks = np.random.default_rng(0).random((scenario.cascade.draws, block[-1] + 1))[:, block]
    batches = []
    for start in range(0, len(picks), _BATCH):
        batch = picks[start : start + _BATCH]
        errors = {name: days[(batch * len(days)).astype(int), intervals] for name, days in held_out.items()}
        batches.append(_play(schedule, network, errors, len(batch), grid_covers))
    return Draws(np.vstack(batches), min(map(len, held_out.values())), grid_covers)


def _play(
    schedule: Schedule, network: JoinedNetwork, errors: dict[str, Floats], count: int, grid_covers: bool
) -> Floats:
    totals, injections = np.zeros((count, 4)), []
    stranded = np.zeros((count, schedule.scenario.horizon.intervals), dtype=bool)
    for name, plan in schedule.parties.items():
        injection = np.repeat(plan.injection_kva[None], count, axis=0)
        totals[:, 2] += sum(plan.costs.values()) - plan.costs["risk"]
        if name in errors:
            figures, rest = _respond(plan.assets, errors[name], injection)
            totals += figures
            if grid_covers and name in network.islands[schedule.scenario.operator.id]:
                injection -= rest[..., None] * error_shares(plan.assets.brief.party, rest.shape[1])
            elif grid_covers:
                stranded |= rest > 0
        injections.append(injection)
    flow = network.solve(np.concatenate(injections, axis=-1))
    beyond = network.breaks_limits(flow) | stranded
    if grid_covers:
        beyond |= network.overdraws(flow)
    return np.column_stack([totals, beyond.sum(axis=1)])


def _respond(assets: Assets, error: Floats, injection: Complexes) -> tuple[Floats, Floats]:
    """Moves the injections by the error that the reserves cover. Generators share that by their reserves.

    Returns each draw's shortage, surplus, change in fuel cost and risk cost; and the error that is left.
    """
    party, horizon = assets.brief.party, assets.brief.horizon
    up, down = value_of(assets.reserve_up_kw), value_of(assets.reserve_down_kw)
    covered = np.clip(error, -down, up)
    injection -= covered[..., None] * error_shares(party, horizon.intervals)
    fuel = np.zeros(len(error))
    for device in assets.devices.values():
        if not isinstance(spec := device.spec, Unit):
            continue
        now = {name: value_of(variable) for name, variable in device.model.decisions.items()}
        shares = (
            now["reserve_up_kw"] / np.maximum(up, 1e-12),
            now["reserve_down_kw"] / np.maximum(down, 1e-12),
        )
        change = covered * np.where(covered > 0, *shares)
        injection[..., party.feeder.network.index[spec.bus]] += change
        slope = spread(spec.cost_linear, horizon.intervals) + spec.cost_quadratic * (
            2 * now["output_kw"] + change
        )
        fuel += (slope * change).sum(axis=1)
    # A reserve that was sized to one of the errors covers it only to the solver's accuracy.
    rest = np.where(np.abs(error - covered) > 1e-5 * assets.brief.base_kva, error - covered, 0.0)
    short, curtailed = np.maximum(rest, 0), np.maximum(-rest, 0)
    shortage_price, curtailment_price = risk_prices(assets.brief)
    risk = short @ shortage_price + curtailed @ curtailment_price
    return horizon.hours * np.column_stack([short.sum(axis=1), curtailed.sum(axis=1), fuel, risk]), rest
