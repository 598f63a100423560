"""Judges a phase-balancing result from its files. It takes no figure on trust, and no agent's word.

The devices' decisions and the ledger are the primary facts. They must be signed, feasible, profitable and
balanced, and every other table and figure must follow from them.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.agents._phases.planner import Planner
from peerwatt.netmanager._phases.book import rounding_kw
from peerwatt.netmanager._phases.flow import background_requests
from peerwatt.outcome._phases.day import LEDGER, AgentDay, Day, Dispatch, Ledger, planners
from peerwatt.outcome._phases.tables import DEVICES, PRELIMINARY, figures, tables
from peerwatt.outcome._rederived import differences, read_tracks
from peerwatt.outcome._scheme import Verdict
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._phases.messages import Deal
from peerwatt.protocol._program import Floats
from peerwatt.scenario._phases.schema import PhaseScenario, price_scale
from peerwatt.solvers._solution import SolverError

_MOST_OF_A_KIND = 10


def verify(result: StoredResult) -> Verdict:
    day = _read_day(result)
    found, absent = figures(day), result.summary["absent"]
    gains = [(deal, _gain(day, deal)) for deal in day.ledger.deals if _is_checkable(day, deal)]
    checks = (
        day.ledger.forgeries(result.run_id, result.verify_keys),
        _ledger_faults(day, absent),
        (fault for name, agent in day.agents.items() for fault in _agent_faults(day, name, agent, absent)),
        _losses(day, gains),
        (f"interval {n} is {kw:.3g} kW outside the band" for n, kw in enumerate(day.remainder_kw) if kw),
        differences(result, tables(day), found),
    )
    failures = [failure for check in checks for failure in islice(check, _MOST_OF_A_KIND)]
    reference, faults = _against_central(day, found, absent)
    least_gain = min((gain for _, gain in gains if gain is not None), default=None)
    own = {"max_imbalance_kw": found["max_remainder_kw"], "deals": len(day.ledger.deals)}
    own |= {"deals_checked_for_profit": len(gains), "least_gain": least_gain}
    told = {key: value for key, value in found.items() if key.endswith(("_cost", "_after", "_pu", "loading"))}
    return Verdict(
        reference | own | told | {"max_spread_kw": found["max_spread_after_kw"]}, failures + faults
    )


def _read_day(result: StoredResult) -> Day:
    scenario = result.scenario
    assert isinstance(scenario, PhaseScenario)
    tracks = [read_tracks(result, file, "agent", "device") for file in (PRELIMINARY, DEVICES)]
    agents = {}
    for name, planner in planners(scenario).items():
        devices = planner.form.devices
        before, after = (
            Dispatch(
                planner,
                {d.name: {x: rows[name, d.name][x].tolist() for x in d.model.decisions} for d in devices},
            )
            for rows in tracks
        )
        scheduled_kw = np.array(
            [tracks[1][name, device.name].with_gaps("scheduled_kw") for device in devices]
        )
        agents[name] = AgentDay(planner, before, after, scheduled_kw)
    return Day(scenario, Ledger(result.document(LEDGER)), agents)


def _apart(one: Floats, other: Floats) -> bool:
    return not np.abs(one - other).max() <= 10 * rounding_kw(other)


def _ledger_faults(day: Day, absent: list[str]) -> Iterator[str]:
    ledger = day.ledger
    if ledger.data["band"] != [day.band.kappa, day.band.floor_kw]:
        yield "the scenario's band is not the one that the operator signed"
    if set(ledger.preliminary_kw) != set(day.agents):
        yield "the scenario's agents are not those of the ledger"
    yield from (f"summary.json: {name} was absent" for name in ledger.data["absent"] if name not in absent)
    for deal in ledger.deals:
        if (deal.signal != ledger.signals[deal.interval]).any() or (deal.signal * deal.change_kw < 0).any():
            yield f"{deal} does not follow that interval's signal"
        if _apart(ledger.scheduled_kw[deal.agent][deal.interval] + deal.change_kw, deal.schedule_kw[0]):
            yield f"{deal} does not lead from its schedule to the new one"


def _agent_faults(day: Day, name: str, agent: AgentDay, absent: list[str]) -> Iterator[str]:
    ledger, form = day.ledger, agent.planner.form
    for file, dispatch, signed in (
        (PRELIMINARY, agent.before, ledger.preliminary_kw[name]),
        (DEVICES, agent.after, ledger.final_kw[name]),
    ):
        yield from (f"{file}: {name}: {fault}" for fault in _limit_faults(agent.planner, dispatch))
        if _apart(-dispatch.phases_kva.real, signed):
            yield f"{file}: the devices of {name} do not add up to its totals in the ledger"

    known = ~np.isnan(agent.scheduled_kw).any(axis=0) if name in absent else np.full(form.intervals, True)
    if known.any() and _apart(-agent.scheduled_kw.T[known] @ form.shares, ledger.scheduled_kw[name][known]):
        yield f"{DEVICES}: scheduled_kw of {name} does not add up to its totals in the ledger"
    kept = np.setdiff1d(np.arange(form.intervals), [deal.interval for deal in ledger.deals_of(name)])
    if kept.size and _apart(agent.scheduled_kw[:, kept], agent.after.p_kw[:, kept]):
        yield f"{DEVICES}: {name} left its schedule without a deal"

    expected = Dispatch(agent.planner, form.decisions(agent.planner.preliminary()))
    given = [device.given_kw is not None for device in form.devices]
    worth = agent.planner.setting.price_scale * day.scenario.horizon.hours * np.abs(expected.p_kw).sum()
    if abs(expected.cost - agent.before.cost) > 1e-3 * worth + 1e-9 or (
        any(given) and _apart(agent.before.p_kw[given], expected.p_kw[given])
    ):
        yield f"{PRELIMINARY}: the schedule of {name} is not the one that its scenario leads to"


def _limit_faults(planner: Planner, dispatch: Dispatch) -> Iterator[str]:
    """A device's constraints include a vehicle's required charge and a shifted load's return to zero."""
    for device, violations, columns in zip(
        planner.form.devices, dispatch.violations, dispatch.columns, strict=True
    ):
        tolerance = 10 * rounding_kw(np.array([0.0, *np.ravel(list(columns.values()))]))
        if not (worst := violations.max(initial=0)) <= tolerance:
            yield f"{device.name} breaks a limit by {worst:.3g} kW or kWh"
        if pair := device.model.exclusive:
            names = [name for name, x in device.model.decisions.items() if any(x is one for one in pair)]
            both = np.minimum(*(columns[name] for name in names))
            if both.max() > tolerance:
                yield f"{device.name} has both {' and '.join(names)} in interval {both.argmax()}"


def _is_checkable(day: Day, deal: Deal) -> bool:
    """An agent that was lost took with it the state that it was in."""
    return not np.isnan(day.agents[deal.agent].scheduled_kw).any()


def _gain(day: Day, deal: Deal) -> float | None:
    """Bonus less the rise in risk-weighted cost. None if the change or the schedule was not feasible."""
    agent = day.agents[deal.agent]
    form = agent.planner.form
    preliminary = form.plan(agent.before.decisions)
    plan = np.where(form.interval <= deal.interval, form.plan(agent.after.decisions), preliminary)
    try:
        cost = agent.planner.extra_cost(
            deal.interval, plan, preliminary, agent.scheduled_kw[:, deal.interval]
        )
    except SolverError:
        return None
    return float(day.bonuses[deal.agent][deal.interval]) - cost


def _losses(day: Day, gains: list[tuple[Deal, float | None]]) -> Iterator[str]:
    for deal, gain in gains:
        agent = day.agents[deal.agent]
        money_per_kw = agent.planner.setting.price_scale * day.scenario.horizon.hours
        if gain is None:
            yield f"no feasible day follows from {deal}, or from the schedule before it"
        elif gain < -10 * rounding_kw(agent.after.p_kw) * money_per_kw:
            yield f"{deal} lowers its risk-weighted profit by {-gain:.3g}"


def _against_central(
    day: Day, found: Mapping[str, Any], absent: list[str]
) -> tuple[dict[str, Any], list[str]]:
    """Balancing one interval at a time cannot match foresight, so the gap is reported and has no limit."""
    try:
        central = solve_central(day, absent)
    except SolverError as error:
        return {"central_cost": None, "gap": None}, [str(error)]
    gap = (found["total_cost"] - central.cost) / (max(abs(central.cost), found["bonus"]) or 1.0)
    reference = {
        "central_cost": central.cost,
        "gap": abs(gap),
        "central_rescheduling_cost": central.cost - found["preliminary_cost"],
        "central_is_exclusive": central.exclusive,
    }
    impossible = gap < -1e-3 and central.cost - found["total_cost"] > 1e-6
    return reference, ["the cost lies below the central optimum, which no feasible day can"] * impossible


@dataclass(frozen=True)
class Central:
    cost: float
    exclusive: bool
    """Whether no store charges and discharges at once. If one does, no real schedule may reach the cost."""


def solve_central(day: Day, absent: Collection[str] = ()) -> Central:
    """The yardstick: one planner who owns every device, knows the whole day, and balances it at least cost.

    It is convex, and so a lower bound on any run. It keeps the sign that each interval's mean had in the run,
    may leave the remainder that the run left, and takes absent agents as they were.
    """

    requests, cost = cp.Constant(background_requests(day.scenario)), cp.Constant(0.0)
    constraints, pairs = [], []
    for name, agent in day.agents.items():
        if name in absent:
            requests, cost = requests - agent.after.phases_kva.real, cost + agent.after.cost
            continue
        models = [device.model for device in agent.planner.form.devices]
        injections = cp.vstack([model.p for model in models])
        requests -= injections.T @ agent.planner.form.shares
        cost += sum(model.cost for model in models) + _bill(agent.planner, cp.sum(injections, axis=0))
        constraints += [constraint for model in models for constraint in model.constraints]
        pairs += [model.exclusive for model in models if model.exclusive]
    power = max(float(np.abs(day.before_kw).max()), 1e-3)
    unit = power * price_scale(day.scenario.tariff) * day.scenario.horizon.hours
    problem = cp.Problem(cp.Minimize(cost / unit), constraints + _balanced(day, requests))
    problem.solve(solver=cp.CLARABEL)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"the central problem is {problem.status}")
    at_once = max((np.minimum(one.value, other.value).max() for one, other in pairs), default=0.0)
    return Central(float(problem.value) * unit, bool(at_once <= 1e-4 * power))


def _bill(planner: Planner, injection: cp.Expression) -> cp.Expression:
    export, prices = injection - planner.setting.sold_kw, planner.forecast
    rate = (prices.buy - prices.sell)[0] @ cp.neg(export) - prices.sell[0] @ export
    return planner.horizon.hours * rate + planner.agent.contract.fees


def _balanced(day: Day, requests: cp.Expression) -> list[cp.Constraint]:
    band, means = day.band, day.after_kw.mean(axis=1)
    by_share = band.kappa * np.abs(means) >= band.floor_kw
    slack = band.floor_kw * ~by_share + day.remainder_kw + 3 * rounding_kw(day.scheduled_kw)
    totals = cp.Variable(day.after_kw.shape)
    mean = cp.sum(totals, axis=1) / 3
    width = cp.multiply(band.kappa * np.where(means < 0, -1, 1) * by_share, mean) + slack
    return [totals == requests, *(cp.abs(totals[:, phase] - mean) <= width for phase in range(3))]
