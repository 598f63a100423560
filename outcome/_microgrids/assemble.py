"""Makes a result of the parties' outputs. It has cleared only if each tie-line is cut or signed twice."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from peerwatt.agents._microgrids.brief import PartyDecision, PartyOutput, TieEnd
from peerwatt.outcome._microgrids.joined import JoinedNetwork
from peerwatt.outcome._microgrids.montecarlo import monte_carlo
from peerwatt.outcome._microgrids.schedule import Schedule, build_schedule
from peerwatt.outcome._microgrids.tables import tables
from peerwatt.outcome._scheme import SIGNATURES, Outcome, Status, outputs_as
from peerwatt.protocol._record import RunRecord
from peerwatt.scenario._microgrids.schema import MicrogridScenario
from peerwatt.scenario._microgrids.ties import Tie, depths
from peerwatt.schema._wording import gap_percent

SIGNATURES_VERSION = 1


def assemble(scenario: MicrogridScenario, record: RunRecord) -> Outcome:
    outputs = outputs_as(PartyOutput, record, scenario.parties)
    ends = {tie: _ends(tie, outputs) for tie in scenario.tie}
    closed = [tie for tie, pair in ends.items() if len(pair) == 2 and all(end.state != "cut" for end in pair)]
    absent = [name for name in scenario.parties if name not in outputs]
    islanded = [name for name in outputs if name not in depths(scenario.operator.id, closed)]
    decisions = sorted((d for output in outputs.values() for d in output.decisions), key=lambda d: d.round)
    status, reason = next(_failures(scenario, record, outputs, ends), ("converged", ""))
    outcome = Outcome(
        status,
        rounds=max((output.rounds for output in outputs.values()), default=0),
        reason=reason,
        cut_links=[tie.ends for tie, pair in ends.items() if any(end.state == "cut" for end in pair)],
        absent=absent,
        details={
            "algorithm": scenario.cascade.algorithm,
            "islanded": islanded,
            "decisions": [one.plain() for one in decisions],
        },
        warnings=[*_warnings(decisions, absent, islanded if status == "converged" else [])],
    )
    terms = {tie.ends: agreed for tie in closed if (agreed := ends[tie][0].terms)}
    plans = {name: output.schedule for name, output in outputs.items() if output.schedule}
    if not plans or len(plans) < len(outputs) or len(terms) < len(closed):
        return outcome
    signatures = [
        {"from_party": tie.from_party, "to_party": tie.to_party, "signatures": ends[tie][0].signatures}
        for tie in closed
    ]
    documents = {SIGNATURES: {"format_version": SIGNATURES_VERSION, "ties": signatures}}
    bound = _bound(outputs, closed) if status == "converged" else None
    return describe(build_schedule(scenario, plans, terms), replace(outcome, documents=documents), bound)


def _bound(outputs: Mapping[str, PartyOutput], closed: list[Tie]) -> float | None:
    """At one set of prices the payments cancel, so the parties' own bounds add up to one on the cost."""
    total = 0.0
    for island in sorted({tuple(sorted(depths(name, closed))) for name in outputs}):
        own = [outputs[name].bounds for name in island]
        if not (shared := [round for round in own[0] if all(round in one for one in own)]):
            return None
        total += max(sum(one[round] for one in own) for round in shared)
    return total


def describe(
    schedule: Schedule, outcome: Outcome, bound: float | None, *, grid_covers: bool = True
) -> Outcome:
    """Adds all that follows from the schedule, and from a bound on the cost of any other."""
    network = JoinedNetwork(schedule)
    files = tables(schedule, network, network.solve(network.scheduled_kva))
    gap = None if bound is None else schedule.gap(bound)
    details: dict[str, object] = {
        "bound": bound,
        "proven_gap": gap,
        "base_kva": schedule.scenario.base_kva,
        "mismatch_pu": schedule.mismatch_pu,
        "costs": {name: plan.costs for name, plan in schedule.parties.items()},
    }
    headlines, warnings = [], list(outcome.warnings)
    if outcome.status == "converged":
        currency, proven = schedule.scenario.currency, ""
        if gap is None:
            warnings.append("nothing is proven about the cost, since some party gave no bound")
        elif gap <= schedule.scenario.cascade.max_gap:
            proven = f", proven within {gap_percent(gap)} of the optimum"
        else:
            warnings.append(
                f"the cost is proven only to within {gap_percent(gap)} of the optimum, as is usual where one"
                " unit moves the price. `peerwatt verify` measures the true gap"
            )
        headlines.append(
            f"The schedule costs {schedule.total_cost:,.2f} {currency}{proven}."
            f" {schedule.traded_kwh:,.0f} kWh cross the tie-lines,"
            f" whose ends agree to {schedule.mismatch_pu:.1g} pu."
        )
        if draws := monte_carlo(schedule, network, grid_covers=grid_covers):
            files["montecarlo.csv"], details["monte_carlo"] = draws.table(), draws.figures()
            headlines.append(
                "Of {draws:,} unseen draws, {insecure:,} break a limit. In {with_shortage:,} some"
                " party's reserve falls short, by {energy_not_supplied_kwh:,.1f} kWh a draw.".format(
                    **draws.figures()
                )
            )
    return replace(
        outcome,
        total_cost=schedule.total_cost,
        traded_kwh=schedule.traded_kwh,
        details={**outcome.details, **details},
        headlines=headlines,
        warnings=warnings,
        tables=files,
    )


def _ends(tie: Tie, outputs: Mapping[str, PartyOutput]) -> list[TieEnd]:
    """What each end that finished says of the tie-line."""
    return [outputs[name].ties[peer] for name, peer in (tie.ends, tie.ends[::-1]) if name in outputs]


def _failures(
    scenario: MicrogridScenario,
    record: RunRecord,
    outputs: Mapping[str, PartyOutput],
    ends: Mapping[Tie, list[TieEnd]],
) -> Iterator[tuple[Status, str]]:
    """The cause comes before its consequences."""
    for output in sorted(outputs.values(), key=lambda o: (o.schedule is not None, o.rounds, -o.mismatch_pu)):
        if output.status != "converged":
            yield output.status, output.reason
    if (operator := scenario.operator.id) not in outputs:
        error = record.nodes[operator].error if operator in record.nodes else ""
        yield "not_converged", "the distribution operator did not finish" + (f": {error}" if error else "")
    for tie, pair in ends.items():
        states = [end.state for end in pair]
        if "signed" in states and states != ["signed", "signed"]:
            line = f"the tie-line from {tie.from_party} to {tie.to_party}"
            yield "not_converged", f"one end of {line} was lost after the other had signed"


def _warnings(decisions: list[PartyDecision], absent: list[str], islanded: list[str]) -> Iterator[str]:
    for decision in decisions:
        if decision.action == "cut" and decision.evidence.get("cause") != "gone":
            yield f"{decision.parties[0]} cut a tie-line in round {decision.round}: {decision.reason}"
    yield from (f"{name} is absent: it and its demand are not in this result" for name in absent)
    yield from (f"{name} runs islanded from the operator" for name in islanded)
