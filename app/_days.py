"""Successive markets, each starting from the reputation and the stores that those before it left.

A day counts once its own `summary.json` says that it converged. The ledger is worked out again from those
days on every start, so wherever a run is killed, no day is lost and none is cleared twice.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

from peerwatt._run import RunOptions, run_scenario
from peerwatt.deploy._plan import cast, check_faults, with_bus
from peerwatt.outcome._folder import LEDGER, SUMMARY, UNFINISHED, claim, holding, new_folder
from peerwatt.outcome._market.days import (
    JOINED,
    Ledger,
    carried_over,
    day_name,
    opening,
    recorded_runs,
    with_reputation,
)
from peerwatt.outcome._stored import StoredResult, open_result
from peerwatt.outcome._write import store_scenario
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import Event
from peerwatt.scenario._common import ScenarioBase
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.verification._market.days_tables import write_joined

_MAY_CHANGE: dict[str, Any] = {
    **dict.fromkeys(("name", "description", "notice", "notes", "runtime"), True),
    "market": {"max_rounds"},
}
"""What a resumed run may change: none of it alters a day that has cleared."""
_START_AGAIN = "Give another --out, or start again with --force"


def run_days(
    scenario_of: Callable[[int], ScenarioBase],
    days: int,
    options: RunOptions,
    *,
    on_start: Callable[[Path, Sequence[Part]], None] | None = None,
    on_event: Callable[[Event], None] | None = None,
) -> StoredResult:
    """Stops at the first day that does not clear. Days count from 0."""
    first = _check(scenario_of, days, options)
    folder = options.out or new_folder(first.name)
    about = {
        "scheme": first.scheme,
        "case": first.name,
        "currency": first.currency,
        "days": int(days),
        "faults": options.faults,
        **({"central": True} if options.central else {}),
    }
    ledger = Ledger(opening(first))
    if options.force or not (folder / LEDGER).exists():
        provisional = {
            "format_version": 1,
            "scheme": first.scheme,
            "status": "interrupted",
            "files": [LEDGER],
        }
        with claim(folder, provisional, force=options.force):
            store_scenario(folder, first)
            ledger.write(folder, about, None)

    def scenario(day: int) -> MarketScenario:
        own = carried_over(_market(scenario_of, day) if day else first, ledger.last)
        return with_reputation(own, ledger.standings)

    with holding(folder):
        (folder / UNFINISHED).unlink(missing_ok=True)
        _take_up(folder, ledger, scenario)
        about["days"] = max(int(days), len(ledger.cleared))
        ledger.write(folder, about, None)
        for name in JOINED:
            (folder / name).unlink(missing_ok=True)
        failed = None
        for day in range(len(ledger.cleared), days):
            if day == 0:
                store_scenario(folder, first)
            own = replace(options, out=folder / day_name(day), force=True, seed=(options.seed + day) % 2**63)
            result = run_scenario(scenario(day), own, on_start=on_start, on_event=on_event)
            if result.summary["status"] != "converged":
                failed = result.summary
                break
            ledger.enter(result)
            ledger.write(folder, about, None)
        if ledger.cleared:
            write_joined(folder, ledger)
        return StoredResult(folder, ledger.write(folder, about, failed, bool(ledger.cleared)))


def _check(scenario_of: Callable[[int], ScenarioBase], days: int, options: RunOptions) -> MarketScenario:
    """Returns the first day. A table that ends too early is found before anything runs."""
    if isinstance(days, bool) or not isinstance(days, Integral) or days < 1:
        raise InputError(Problem("", "--days", f"is {days!r}", "Give a whole number, 1 or more"))
    if options.after:
        raise InputError(Problem("", "--days", "does not go with --after", "Leave one of them out"))
    first = _market(scenario_of, 0)
    if not options.central:
        check_faults(options.faults, with_bus(cast(first), options.transport))
    if days > 1:
        _market(scenario_of, days - 1)
    return first


def _market(scenario_of: Callable[[int], ScenarioBase], day: int) -> MarketScenario:
    try:
        scenario = scenario_of(day)
    except InputError as error:
        if day == 0:
            raise
        context = Problem("", "--days", f"day {day} cannot be loaded", "Ask for fewer days, or add data")
        raise InputError([context, *error.problems]) from None
    if not isinstance(scenario, MarketScenario):
        message = f"carries reputation between markets, which the {scenario.scheme} scheme does not have"
        raise InputError(Problem("", "--days", message, "Leave the option out"))
    return scenario


def _compared(scenario: ScenarioBase) -> object:
    return isinstance(scenario, MarketScenario) and scenario.as_compared().model_dump(exclude=_MAY_CHANGE)


def _take_up(folder: Path, ledger: Ledger, scenario: Callable[[int], MarketScenario]) -> None:
    """Enters the days that have cleared already, if they are days of this very scenario."""
    recorded = recorded_runs(folder)
    while True:
        day = len(ledger.cleared)
        path = folder / day_name(day)
        result = open_result(path) if (path / SUMMARY).exists() else None
        if result and result.summary["status"] != "converged":
            result = None
        if day < len(recorded) and (result is None or result.run_id != recorded[day]):
            raise InputError(Problem(str(path), "", "is not the result that the ledger counts", _START_AGAIN))
        if result is None:
            return
        if _compared(result.scenario) != _compared(scenario(day)):
            raise InputError(Problem(str(path), "", "was cleared for another scenario", _START_AGAIN))
        ledger.enter(result)
