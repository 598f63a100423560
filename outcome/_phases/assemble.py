"""From the participants' outputs to a result. The operator's ledger is the record of what happened."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from peerwatt.agents._phases.planner import Planner
from peerwatt.agents._phases.program import PhaseOutput
from peerwatt.feeder._wiring import Wiring
from peerwatt.netmanager._phases.book import rounding_kw
from peerwatt.outcome._phases.day import LEDGER, AgentDay, Day, Dispatch, Ledger, planners
from peerwatt.outcome._phases.tables import figures, tables
from peerwatt.outcome._scheme import Outcome, outputs_as
from peerwatt.protocol._record import RunRecord
from peerwatt.scenario._phases.schema import OPERATOR_ID, PhaseScenario
from peerwatt.schema._wording import listing


def assemble(scenario: PhaseScenario, record: RunRecord) -> Outcome:
    outputs = record.outputs
    unfinished = [agent.id for agent in scenario.agent if agent.id not in outputs]
    if OPERATOR_ID not in outputs:
        error = record.nodes[OPERATOR_ID].error if OPERATOR_ID in record.nodes else ""
        reason = "the operator did not finish" + (f": {error}" if error else "")
        return Outcome("not_converged", rounds=0, reason=reason, absent=[OPERATOR_ID, *unfinished])
    ledger = Ledger(outputs[OPERATOR_ID])
    own = outputs_as(PhaseOutput, record, (agent.id for agent in scenario.agent))
    agents = {name: _agent(planner, ledger, own.get(name)) for name, planner in planners(scenario).items()}
    day = Day(scenario, ledger, agents)
    found = figures(day)
    return Outcome(
        "not_converged" if found["unbalanced_intervals"] else "converged",
        rounds=found["rounds"],
        reason=_reason(found),
        total_cost=found["total_cost"],
        absent=[name for name in agents if name in ledger.data["absent"] or name in unfinished],
        details=found,
        headlines=list(_headlines(found, scenario.currency)),
        warnings=list(_warnings(day, found, record)),
        tables=tables(day),
        documents={LEDGER: ledger.data},
    )


def _agent(planner: Planner, ledger: Ledger, output: PhaseOutput | None) -> AgentDay:
    """An agent that left no word of its last deal is given the cheapest dispatch that honours it."""
    form, final_kw = planner.form, ledger.final_kw[planner.agent.id]
    if output and np.abs(form.requests(form.plan(output.final)) - final_kw).max() <= rounding_kw(final_kw):
        before, after = (Dispatch(planner, each) for each in (output.preliminary, output.final))
        return AgentDay(planner, before, after, np.array(output.scheduled_kw))
    preliminary = planner.preliminary()
    deals = ledger.deals_of(planner.agent.id)
    changed = [deal.interval for deal in deals if deal.uplift is None]
    final = planner.cheapest_with(preliminary, final_kw) if deals else preliminary
    scheduled_kw = form.injections(final)
    scheduled_kw[:, changed] = np.nan
    before, after = (Dispatch(planner, form.decisions(plan)) for plan in (preliminary, final))
    return AgentDay(planner, before, after, scheduled_kw)


def _reason(found: Mapping[str, Any]) -> str:
    if not (intervals := found["unbalanced_intervals"]):
        return ""
    which = f"interval{'s' * (len(intervals) > 1)} {listing(list(map(str, intervals)))}"
    return (
        f"the offers did not balance {which}; "
        f"a phase stays up to {found['max_remainder_kw']:.3g} kW outside the band"
    )


def _headlines(found: Mapping[str, Any], currency: str) -> Iterator[str]:
    def both(name: str, form: str) -> str:
        values = (found.get(name.format(when)) for when in ("before", "after"))
        return "{} before, {} after".format(*("none" if v is None else form.format(v) for v in values))

    yield f"Most between two phases: {both('max_spread_{}_kw', '{:,.1f} kW')}"
    before, after = found["unbalanced_intervals_before"], found["unbalanced_intervals"]
    yield f"Intervals outside the band of {found['kappa']:.1%}: {len(before)} before, {len(after)} after"
    yield f"Voltage unbalance at the coupling point: {both('max_voltage_unbalance_{}', '{:.2%}')}"
    yield (
        f"{found['flexibility_kwh']:,.1f} kWh rescheduled at a cost of {found['rescheduling_cost']:,.2f} "
        f"{currency}, for {found['bonus']:,.2f} {currency} in bonuses"
    )
    ahead = f"{found['forward_rounds']} rounds ahead of time, then " if "forward_rounds" in found else ""
    yield f"{ahead}{found['rounds_per_interval']:.1f} rounds an interval"


def _warnings(day: Day, found: Mapping[str, Any], record: RunRecord) -> Iterator[str]:
    for name, lost in day.ledger.data["absent"].items():
        why = (record.nodes[name].error if name in record.nodes else "") or lost["cause"]
        yield f"{name} kept its schedule from interval {lost['interval']} on, as it did not answer ({why})"
    entries: list[Mapping[str, Any]] = [*day.ledger.stages, *day.ledger.data["intervals"]]
    declined = dict.fromkeys(name for entry in entries for name in entry["declined"])
    if declined:
        yield f"these declined what was accepted of their offers: {listing(list(declined))}"
    if not isinstance(day.flows, tuple):
        yield f"no three-phase figures: {day.flows}"
    elif feeder := day.scenario.feeder:
        if obstacles := list(Wiring(feeder.network).obstacles()):
            yield f"the phase voltages are rough, since the model cannot represent {listing(obstacles, 3)}"
        yield from Wiring(feeder.network).doubts
        low, high, loading = found["min_voltage_pu"], found["max_voltage_pu"], found["max_loading"] or 0
        if low < feeder.v_min_pu or high > feeder.v_max_pu:
            yield f"phase voltages run from {low:.3f} to {high:.3f} pu, outside the feeder's limits"
        if loading > 1:
            yield f"a phase of a line is loaded to {loading:.0%} of its rating"
