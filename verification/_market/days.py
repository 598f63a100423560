"""Judges a folder of days: each day as any result, and the ledger against the days' own trades."""

from collections.abc import Callable, Iterator
from typing import Any

from peerwatt.outcome._folder import LEDGER
from peerwatt.outcome._market.days import (
    Ledger,
    carried_over,
    day_name,
    opening,
    recorded_runs,
    with_reputation,
)
from peerwatt.outcome._scheme import Verdict
from peerwatt.outcome._stored import StoredResult, open_result
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.verification._market.days_tables import joined_differences

_WORST = {
    "gap": max,
    "proven_gap": max,
    "max_imbalance_kw": max,
    "min_voltage_pu": min,
    "max_voltage_pu": max,
    "max_loading": max,
    "central_cost": sum,
    "total_cost": sum,
}


def verify_days(result: StoredResult, judge: Callable[[StoredResult], Verdict]) -> Verdict:
    first, summary = result.scenario, result.summary
    assert isinstance(first, MarketScenario)
    ledger, verdicts, failures = Ledger(opening(first)), [], []
    runs = recorded_runs(result.folder)
    for day in range(len(runs)):
        own = open_result(result.folder / day_name(day))
        verdicts.append(judge(own))
        failures += [f"day {day}: {failure}" for failure in verdicts[-1].failures]
        if not verdicts[-1].ok or not isinstance(own.scenario, MarketScenario):
            continue
        if len(ledger.cleared) == day:  # What follows a faulty day cannot be recomputed.
            if own.scenario.market != with_reputation(own.scenario, ledger.standings).market:
                failures.append(f"day {day}: its reputation indices do not follow from the days before")
            if own.scenario.agent != carried_over(own.scenario, ledger.last).agent:
                failures.append(f"day {day}: its stores do not begin as the day before left them")
            ledger.enter(own)
    if summary["status"] != "converged" or len(runs) != summary["days"]:
        failures.append(f"{len(runs)} of {summary['days']} days have cleared ({summary.get('reason')})")
    if not failures:
        failures += _differences(result, ledger)
    unchecked = list(dict.fromkeys(check for verdict in verdicts for check in verdict.unchecked))
    return Verdict({"days": len(runs), **_worst(verdicts)}, failures, unchecked)


def _differences(result: StoredResult, ledger: Ledger) -> Iterator[str]:
    if result.document(LEDGER) != ledger.document():
        yield f"{LEDGER} does not follow from the days' trades"
    for key, value in (ledger.totals() | (ledger.proof() if "proof" in result.summary else {})).items():
        if result.summary.get(key) != value:
            yield f"the summary's {key} is not that of the days together"
    for name, table in ledger.tables().items():
        derived = [["" if cell is None else str(cell) for cell in row] for row in table.rows]
        if [list(row.values()) for row in result.rows(name)] != derived:
            yield f"{name} does not follow from the days' results"
    yield from joined_differences(result, ledger)


def _worst(verdicts: list[Verdict]) -> dict[str, Any]:
    figures: dict[str, Any] = dict.fromkeys(("central_cost", "gap", "max_imbalance_kw"))
    for name, combine in _WORST.items():
        values = [verdict.figures.get(name) for verdict in verdicts]
        if values and None not in values:
            figures[name] = combine(values)  # type: ignore[operator]
    return figures
