"""Turns the record of a run into a result folder. `summary.json` is written last."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from peerwatt import __version__
from peerwatt.outcome._events import EVENTS, last_round, merge_events
from peerwatt.outcome._files import write_json, write_table
from peerwatt.outcome._folder import FORMAT_VERSION, SCENARIO, SUMMARY, UNFINISHED, claim
from peerwatt.outcome._scheme import Outcome
from peerwatt.outcome._text import json_data
from peerwatt.protocol._record import BUS, DIRECT, NodeRecord, RunRecord
from peerwatt.protocol._schemes import scheme_module
from peerwatt.scenario._common import ScenarioBase
from peerwatt.scenario._store import save_scenario
from peerwatt.schema._wording import listing

_NAMED = 5
_COUNTERS = ("sent", "dropped", "resent", "rejected", "bytes", "envelopes")


@dataclass(frozen=True)
class Conditions:
    """How a run was made."""

    seed: int = 0
    faults: Sequence[str] = ()
    simulated: bool = False
    warm: bool = False
    transport: str = DIRECT
    side: str | None = None
    """In a community, whose result it is: the `host`'s or a `member`'s."""


@contextmanager
def claim_for(
    folder: Path, scenario: ScenarioBase, roles: Mapping[str, str], conditions: Conditions, *, force: bool
) -> Iterator[None]:
    """Holds the folder for a run. It says `interrupted` if this process never gets to write the result."""
    record = RunRecord(
        "", {id: NodeRecord(id, role) for id, role in roles.items() if role != BUS}, {}, interrupted=True
    )
    outcome = Outcome("interrupted", rounds=0, reason="the run ended before its result was written")
    with claim(folder, _summarise(scenario, record, outcome, conditions, 0), force=force):
        store_scenario(folder, scenario)
        yield


def write_result(
    folder: Path,
    scenario: ScenarioBase,
    record: RunRecord,
    conditions: Conditions,
    wall_s: float,
    outcome: Outcome | None = None,
    *,
    strict: bool = False,
) -> dict[str, Any]:
    """Writes every file into a folder that was claimed, and returns the summary.

    If `strict`, nothing excuses a participant, and the run has failed unless it had them all.
    """
    merge_events(folder)
    outcome = outcome or _assemble(scenario, record)
    if strict and outcome.status != "interrupted":
        outcome = held_to_all(outcome, record)
    if outcome.status != "converged" and not outcome.rounds:
        # Nobody finished, but the log knows how far it got.
        outcome = replace(outcome, rounds=last_round(folder))
    for name, table in outcome.tables.items():
        write_table(folder / name, table)
    for name, document in outcome.documents.items():
        write_json(folder / name, document)
    summary = _summarise(scenario, record, outcome, conditions, wall_s)
    write_json(folder / SUMMARY, summary)
    (folder / UNFINISHED).unlink(missing_ok=True)
    return summary


def store_scenario(folder: Path, scenario: ScenarioBase) -> None:
    save_scenario(scenario, folder / SCENARIO)


def _assemble(scenario: ScenarioBase, record: RunRecord) -> Outcome:
    outcome: Outcome = scheme_module(scenario.scheme, "outcome", "assemble").assemble(scenario, record)
    if record.interrupted and outcome.status != "interrupted":
        return replace(outcome, status="interrupted", reason="the run was stopped", headlines=())
    return outcome


def held_to_all(outcome: Outcome, record: RunRecord) -> Outcome:
    """An error comes first, as whatever else went wrong may follow from it."""
    failed = [node for node in record.nodes.values() if node.output is None and node.error]
    if failed and (outcome.status == "converged" or failed[0].error not in outcome.reason):
        reason = f"{failed[0].id} failed: {failed[0].error}"
    elif outcome.absent and outcome.status == "converged":
        reason = (
            f"the others gave up waiting for {listing(outcome.absent, _NAMED)}, though no fault was injected."
            " On a slow machine, raise runtime.patience_s and runtime.round_limit_s"
        )
    else:
        return outcome
    return replace(outcome, status="not_converged", reason=reason, total_cost=None, headlines=())


def _summarise(
    scenario: ScenarioBase, record: RunRecord, outcome: Outcome, conditions: Conditions, wall_s: float
) -> dict[str, Any]:
    totals: Counter[str] = Counter()
    for node in record.nodes.values():
        totals.update(node.counters)
    totals += Counter(
        {name: n for name, n in record.bus.counters.items() if name.startswith("injected.")}
        if record.bus
        else {}
    )
    answer = {
        "format_version": FORMAT_VERSION,
        "scheme": scenario.scheme,
        **({"side": conditions.side} if conditions.side else {}),
        "case": scenario.name,
        "status": outcome.status,
        "reason": outcome.reason,
        "rounds": outcome.rounds,
        "wall_s": round(wall_s, 3),
        "currency": scenario.currency,
        "total_cost": outcome.total_cost,
        "traded_kwh": outcome.traded_kwh,
        "cut_links": outcome.cut_links,
        "expelled": outcome.expelled,
        "absent": outcome.absent,
        "headlines": outcome.headlines,
        "warnings": outcome.warnings,
    }
    run = {
        "messages": {name: totals[name] for name in _COUNTERS} | {"rejected_by": _under(totals, "rejected.")},
        "seed": conditions.seed,
        "simulated": conditions.simulated,
        "transport": conditions.transport,
        "faults": conditions.faults,
        "injected": _under(totals, "injected."),
        "run_id": record.run_id,
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        "peerwatt_version": __version__,
        "files": [*outcome.tables, *outcome.documents, EVENTS],
        "participants": [_participant(node, record) for node in record.nodes.values()],
    }
    details = {key: value for key, value in outcome.details.items() if key not in answer and key not in run}
    summary: dict[str, Any] = json_data(
        answer | details | run | ({"warm_start": True} if conditions.warm else {})
    )
    return summary


def _under(counters: Mapping[str, int], prefix: str) -> dict[str, int]:
    return {name.removeprefix(prefix): n for name, n in sorted(counters.items()) if name.startswith(prefix)}


def _participant(node: NodeRecord, record: RunRecord) -> dict[str, Any]:
    return {
        "id": node.id,
        "role": node.role,
        "pid": node.pid,
        "finished": node.output is not None,
        "error": node.error,
        "verify_key": record.verify_keys.get(node.id),
        "messages": {name: node.counters.get(name, 0) for name in _COUNTERS},
    }
