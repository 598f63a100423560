"""Judges a stored result.

Only the decisions and the signed terms are taken from the files. All else is computed again and compared.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from peerwatt.agents._microgrids.brief import V_TO, Brief, PartySchedule
from peerwatt.agents._microgrids.model import PartyModel
from peerwatt.agents._microgrids.planner import Planner
from peerwatt.devices._model import value_of
from peerwatt.outcome._microgrids.assemble import SIGNATURES_VERSION, describe
from peerwatt.outcome._microgrids.schedule import Schedule, build_schedule
from peerwatt.outcome._microgrids.tables import TERMS
from peerwatt.outcome._scheme import SIGNATURES, Outcome, Verdict
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._keys import verify_signature
from peerwatt.protocol._microgrids.messages import terms_statement
from peerwatt.scenario._microgrids.schema import MicrogridScenario
from peerwatt.solvers._solution import Infeasible, SolverError
from peerwatt.verification._microgrids.checks import device_failures, network_verdict
from peerwatt.verification._rederived import differences, read_tracks

_TIGHTENINGS = 60  # More make harder cases exact, and give up later.


@dataclass(frozen=True)
class Central:
    costs: dict[str, dict[str, float]]
    """Of the best schedule found, by party and kind."""
    bound: float
    """No schedule costs less."""
    proven: bool
    """Whether the bound is within twice `commit_gap` of the schedule's cost."""
    exact: bool
    """Whether the conic relaxation was exact as it stood. If not, the bound is too low to judge by."""

    @property
    def cost(self) -> float:
        return sum(sum(costs.values()) for costs in self.costs.values())


def verify(result: StoredResult) -> Verdict:
    schedule = read_schedule(result)
    physics = network_verdict(schedule)
    failures = [
        *_membership(result, schedule),
        *_signatures(result, schedule),
        *device_failures(schedule),
        *physics.failures,
        *_differences(result, schedule),
    ]
    cost = _optimality(schedule, result.summary.get("bound"))
    return Verdict({**cost.figures, **physics.figures}, [*failures, *cost.failures])


def read_schedule(result: StoredResult) -> Schedule:
    scenario = result.scenario
    assert isinstance(scenario, MicrogridScenario)
    devices = read_tracks(result, "devices.csv", "agent", "device")
    plans = {
        name: PartySchedule(
            devices={
                device: {column: own[column].tolist() for column in own.filled()}
                for (agent, device), own in devices.items()
                if agent == name
            },
            grid_kw=party["grid_kw"].tolist(),
            root_voltage_pu=party["root_voltage_pu"].tolist(),
        )
        for (name,), party in read_tracks(result, "parties.csv", "agent").items()
    }
    ties = read_tracks(result, "ties.csv", "from_party", "to_party")
    terms = {(start, end): {name: tie[name].tolist() for name in TERMS} for (start, end), tie in ties.items()}
    if not plans:
        raise ValueError("parties.csv has no rows")
    return build_schedule(scenario, plans, terms)


def _membership(result: StoredResult, schedule: Schedule) -> Iterator[str]:
    """Nobody and no tie-line may be left out in silence."""
    absent, cut = set(result.summary["absent"]), {frozenset(pair) for pair in result.summary["cut_links"]}
    if schedule.scenario.operator.id not in schedule.parties:
        yield "the operator has no schedule"
    for name in schedule.scenario.parties:
        if (name in schedule.parties) == (name in absent):
            yield f"{name} must either have a schedule or be listed as absent"
    closed = {tie.line for tie in schedule.ties}
    for tie in schedule.scenario.tie:
        if (tie in closed) == (frozenset(tie.ends) in cut or bool(absent & set(tie.ends))):
            yield "the tie-line from {} to {} must either have a schedule or be listed as cut".format(
                *tie.ends
            )


def _signatures(result: StoredResult, schedule: Schedule) -> Iterator[str]:
    document = result.document(SIGNATURES)
    if document["format_version"] != SIGNATURES_VERSION:
        raise ValueError(f"{SIGNATURES} is not of format version {SIGNATURES_VERSION}")
    signed = {(one["from_party"], one["to_party"]): dict(one["signatures"]) for one in document["ties"]}
    for tie in schedule.ties:
        statement = terms_statement(tie.line.ends, tie.terms)
        for name in tie.line.ends:
            signature = bytes.fromhex(signed.get(tie.line.ends, {}).get(name, ""))
            if not verify_signature(result.run_id, result.verify_keys.get(name, ""), statement, signature):
                yield "{} has not signed the tie-line from {} to {} as it stands".format(name, *tie.line.ends)


def _differences(result: StoredResult, schedule: Schedule) -> Iterator[str]:
    summary, proves = result.summary, "proven_gap" in result.summary
    expected = describe(
        schedule, Outcome(summary["status"], rounds=0), summary.get("bound"), grid_covers=proves
    )
    figures = {"total_cost": expected.total_cost, "traded_kwh": expected.traded_kwh, **expected.details}
    return differences(result, expected.tables, figures)


def _optimality(schedule: Schedule, bound: float | None) -> Verdict:
    """The gap is to the central schedule where that is proven optimal, and otherwise to the bound."""
    settings, cost = schedule.scenario.cascade, schedule.total_cost
    try:
        central = solve_centrally(schedule.briefs)
    except SolverError as error:
        failure = "finds no feasible schedule" if isinstance(error, Infeasible) else f"failed: {error}"
        return Verdict({"central_cost": None, "gap": None}, [f"the central solve {failure}"])
    reference = "central_cost" if central.proven or not central.exact else "central_bound"
    figures: dict[str, Any] = {"cost": cost, "central_cost": central.cost, "central_bound": central.bound}
    gap = schedule.gap(figures[reference])
    figures |= {"gap": gap, "gap_to": reference, "central_costs": central.costs}
    failure = (
        f"the cost is {gap:.3%} from the {reference.replace('_', ' ')}, and {settings.max_gap:.3%} is allowed"
    )
    failures = [failure] if gap > settings.max_gap else []
    if bound is not None:
        figures["proven_gap"] = schedule.gap(bound)
        if bound - central.cost > settings.commit_gap * max(abs(central.cost), abs(cost), 1.0):
            failures.append(f"the bound of {bound:,.2f} is above the central cost of {central.cost:,.2f}")
    return Verdict(figures, failures)


def solve_centrally(briefs: Mapping[str, Brief]) -> Central:
    """Every party's problem in one mixed-integer conic programme. May raise `Infeasible`."""
    models = {name: PartyModel(brief) for name, brief in briefs.items()}
    planner = Planner(list(models.values()), _consistency(models))
    any_brief = next(iter(briefs.values()))
    settings, unit = any_brief.cascade, any_brief.money_unit
    bound = planner.commit(passes=settings.central_passes) * unit
    if planner.tighten(settings.tolerance):
        _make_exact(planner, settings.tolerance)
        planner.commit(passes=settings.central_passes)
        _make_exact(planner, settings.tolerance)
    planner.read()
    costs = {
        name: {kind: float(value_of(cost)) for kind, cost in model.assets.costs.items()}
        for name, model in models.items()
    }
    unproven = planner.program.objective(planner.x) - bound / unit
    return Central(costs, bound, unproven <= 2 * planner.gap_at(planner.x), exact=not planner.tightened)


def _make_exact(planner: Planner, tolerance: float) -> None:
    for _ in range(_TIGHTENINGS):
        before = planner.program.objective(planner.x)
        planner.solve()
        change = abs(planner.program.objective(planner.x) - before)
        if not planner.tighten(tolerance) and change <= 1e-5 * max(abs(before), 1):
            return
    raise SolverError("the conic relaxation could not be made exact")


def _consistency(models: Mapping[str, PartyModel]) -> list[cp.Constraint]:
    """Both ends' copies of each tie-line are equal. That of the far voltage follows from the other four."""
    copies = {
        (name, tie.peer): [variable[:, column] for variable, column in model.tie_values(number)]
        for name, model in models.items()
        for number, tie in enumerate(model.brief.ties)
    }
    return [
        own == copies[peer, name][row]
        for (name, peer), values in copies.items()
        for row, own in enumerate(values)
        if name < peer and row != V_TO
    ]
