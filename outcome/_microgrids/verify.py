"""Judges a stored result.

Only the decisions and the signed terms are taken from the files. All else is computed again and compared.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from peerwatt.agents._microgrids.brief import PartySchedule
from peerwatt.outcome._microgrids.assemble import SIGNATURES, SIGNATURES_VERSION, describe
from peerwatt.outcome._microgrids.central import solve_centrally
from peerwatt.outcome._microgrids.checks import device_failures, network_verdict
from peerwatt.outcome._microgrids.schedule import Schedule, build_schedule
from peerwatt.outcome._microgrids.tables import TERMS
from peerwatt.outcome._rederived import differences
from peerwatt.outcome._scheme import Outcome, Verdict
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._keys import verify_signature
from peerwatt.protocol._microgrids.messages import terms_statement
from peerwatt.scenario._microgrids.schema import MicrogridScenario
from peerwatt.solvers._solution import Infeasible, SolverError

_NAMES = ("interval", "agent", "device", "kind", "bus")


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
    cost = _optimality(schedule)
    return Verdict({**cost.figures, **physics.figures}, [*failures, *cost.failures])


def read_schedule(result: StoredResult) -> Schedule:
    scenario = result.scenario
    assert isinstance(scenario, MicrogridScenario)
    count = scenario.horizon.intervals
    parties = _columns(result, "parties.csv", ("agent",), count)
    devices = _columns(result, "devices.csv", ("agent", "device"), count)
    plans = {
        name: PartySchedule(
            devices={device: values for (agent, device), values in devices.items() if agent == name},
            grid_kw=columns["grid_kw"],
            root_voltage_pu=columns["root_voltage_pu"],
        )
        for (name,), columns in parties.items()
    }
    ties = _columns(result, "ties.csv", ("from_party", "to_party"), count)
    terms = {(start, end): {name: columns[name] for name in TERMS} for (start, end), columns in ties.items()}
    if not plans:
        raise ValueError("parties.csv has no rows")
    return build_schedule(scenario, plans, terms)


def _columns(result: StoredResult, file: str, key: tuple[str, ...], count: int) -> dict[tuple[str, ...], Any]:
    """Each thing's numeric columns over the intervals."""
    groups = defaultdict(list)
    for row in result.rows(file):
        groups[tuple(row[name] for name in key)].append(row)
    found = {}
    for names, rows in groups.items():
        rows.sort(key=lambda row: int(row["interval"]))
        if [int(row["interval"]) for row in rows] != list(range(count)):
            raise ValueError(f"{file} does not hold each interval once for {' '.join(names)}")
        numeric = [column for column, cell in rows[0].items() if cell and column not in (*key, *_NAMES)]
        found[names] = {column: [float(row[column]) for row in rows] for column in numeric}
        if not all(math.isfinite(sum(values)) for values in found[names].values()):
            raise ValueError(f"{file} holds a number that is not finite for {' '.join(names)}")
    return found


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
    expected = describe(schedule, Outcome(result.summary["status"], rounds=0))
    figures = {"total_cost": expected.total_cost, "traded_kwh": expected.traded_kwh, **expected.details}
    return differences(result, expected.tables, figures)


def _optimality(schedule: Schedule) -> Verdict:
    """The gap is to the central schedule where that is proven optimal, and otherwise to the bound."""
    settings, cost = schedule.scenario.cascade, schedule.total_cost
    try:
        central = solve_centrally(schedule.briefs)
    except SolverError as error:
        failure = "finds no feasible schedule" if isinstance(error, Infeasible) else f"failed: {error}"
        return Verdict({"central_cost": None, "gap": None}, [f"the central solve {failure}"])
    hours = schedule.scenario.horizon.hours
    paid = sum(float(abs(tie.payments(hours)[0]).sum()) for tie in schedule.ties)
    size = max(abs(central.cost), paid, 1e-3 * next(iter(schedule.briefs.values())).money_unit)
    reference = "central_cost" if central.proven or not central.exact else "central_bound"
    figures: dict[str, Any] = {"cost": cost, "central_cost": central.cost, "central_bound": central.bound}
    gap = abs(cost - figures[reference]) / size
    figures |= {"gap": gap, "gap_to": reference, "central_costs": central.costs}
    failure = (
        f"the cost is {gap:.3%} from the {reference.replace('_', ' ')}, and {settings.max_gap:.3%} is allowed"
    )
    return Verdict(figures, [failure] if gap > settings.max_gap else [])
