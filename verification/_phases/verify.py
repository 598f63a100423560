"""Judges a phase-balancing result from its files. It takes no figure on trust, and no agent's word.

The devices' decisions and the ledger are the primary facts. They must be signed, feasible, profitable and
balanced, and every other table and figure must follow from them.
"""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from peerwatt.agents._phases.planner import Planner
from peerwatt.netmanager._phases.book import rounding_kw
from peerwatt.outcome._phases.day import LEDGER, AgentDay, Day, Dispatch, Ledger, payments, planners
from peerwatt.outcome._phases.tables import DEVICES, PRELIMINARY, figures, tables
from peerwatt.outcome._scheme import Verdict
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._phases.messages import Deal
from peerwatt.protocol._program import Floats
from peerwatt.scenario._phases.schema import PhaseScenario
from peerwatt.solvers._solution import SolverError
from peerwatt.verification._phases.central import solve_central
from peerwatt.verification._rederived import differences, read_tracks

_MOST_OF_A_KIND = 10


def verify(result: StoredResult) -> Verdict:
    day = _read_day(result)
    found, absent = figures(day), result.summary["absent"]
    gains = [(step[0], _gain(day, *step)) for step in day.ledger.steps if _is_checkable(day, step[0])]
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
    for deal, _, moved in ledger.steps:
        stages = [stage for stage in ledger.stages if stage["interval"] <= deal.interval]
        forward = (
            np.array(stages[-1]["signals"])[deal.interval - stages[-1]["interval"] :] if stages else None
        )
        begun = int(deal.uplift is None)
        if deal.forward is not None and (forward is None or (deal.forward != forward)[begun:].any()):
            yield f"{deal} does not follow the forward signals"
        if begun and (
            (deal.signal != ledger.signals[deal.interval]).any() or (deal.signal * deal.change_kw < 0).any()
        ):
            yield f"{deal} does not follow that interval's signal"
        if begun and _apart(deal.schedule_kw[0] - moved[deal.interval] + deal.change_kw, deal.schedule_kw[0]):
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
    kept = np.setdiff1d(
        np.arange(form.intervals), [deal.interval for deal in ledger.deals_of(name) if deal.uplift is None]
    )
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
    """A lost agent's states are not known, nor are those beyond the look-ahead after a forward deal."""
    agent = day.agents[deal.agent]
    in_sight = deal.uplift is not None or deal.forward is None or agent.planner.sees_to_the_end(deal.interval)
    return in_sight and not np.isnan(agent.scheduled_kw).any()


def _gain(day: Day, deal: Deal, before_kw: Floats, moved_kw: Floats) -> float | None:
    """Bonus less the rise in risk-weighted cost. None if the change or the schedule was not feasible."""
    agent, now, hours = day.agents[deal.agent], deal.interval, day.scenario.horizon.hours
    planner, form = agent.planner, agent.planner.form
    preliminary, final = form.plan(agent.before.decisions), form.plan(agent.after.decisions)
    earned = payments(deal, moved_kw, hours)
    try:
        if deal.uplift is None:
            forward = np.r_[np.zeros((now, 3)), 0 * moved_kw[now:] if deal.forward is None else deal.forward]
            plan = np.where(form.interval <= now, final, preliminary)
            return float(earned[now]) - planner.extra_cost(
                now, plan, preliminary, agent.scheduled_kw[:, now], forward
            )
        own = day.ledger.deals_of(deal.agent)
        before = preliminary if deal is own[0] else planner.cheapest_with(final, before_kw, now)
        after = final if deal is own[-1] else planner.cheapest_with(final, before_kw + moved_kw, now)
    except SolverError:
        return None
    return (
        float(earned.sum())
        - planner.firm_cost(now, after, preliminary)
        + planner.firm_cost(now, before, preliminary)
    )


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
    """Agents weigh their risks and the planner has none, so the gap is reported and has no limit."""
    try:
        central = solve_central(day, absent)
    except SolverError as error:
        return {"central_cost": None, "gap": None}, [str(error)]
    rescheduling, unbalanced = central.cost - found["preliminary_cost"], bool(found["unbalanced_intervals"])
    gap = (found["total_cost"] - central.cost) / max(abs(rescheduling), central.least_money)
    reference = {
        "balance_possible": central.balanced,
        "central_cost": central.cost,
        "gap": abs(gap),
        "central_rescheduling_cost": rescheduling,
        "central_is_exclusive": central.exclusive,
    }
    if unbalanced:
        who = {True: "a", False: "not even a", None: "it is not known whether a"}[central.balanced]
        return reference | {"note": f"{who} central planner could have balanced every interval"}, []
    impossible = gap < -1e-3 and central.cost - found["total_cost"] > 1e-3 * max(
        abs(central.cost), found["bonus"]
    )
    return reference, ["the cost lies below the central optimum, which no feasible day can"] * impossible
