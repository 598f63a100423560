"""Settles one market or a run of days, from their results and the meters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from peerwatt.community._settlement.day import ITEMS, Deviation, SettledDay, imbalance_prices
from peerwatt.community._settlement.flags import flag
from peerwatt.community._settlement.meters import find_meters
from peerwatt.community._verify import rederive
from peerwatt.outcome._clock import clock
from peerwatt.outcome._market.clearing import Clearing
from peerwatt.outcome._market.days import day_name, recorded_runs
from peerwatt.outcome._stored import MEMBER, StoredResult, open_result
from peerwatt.scenario._market.billing import Imbalance
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import listing
from peerwatt.verification._market import checks
from peerwatt.verification._rederived import differences

_REVERSED = 0.25
"""Readings are taken to have the wrong sign if, turned over, they deviate less than this share as much."""


@dataclass(frozen=True)
class Invoice:
    """One member's, over all the days in which it took part."""

    member: str
    days: Sequence[SettledDay]

    @cached_property
    def deviations(self) -> list[Deviation]:
        return [day.deviations[self.member] for day in self.days]

    @cached_property
    def cents(self) -> dict[str, int]:
        items = {item: sum(day.cents[self.member][item] for day in self.days) for item in ITEMS}
        return items | {"to_pay": sum(items.values())}

    @property
    def kwh(self) -> tuple[float, float]:
        """Its shortfall and its surplus."""
        kwh = np.concatenate([one.kwh for one in self.deviations])
        return float((-kwh).clip(min=0).sum()), float(kwh.clip(min=0).sum())

    @cached_property
    def flag(self) -> str:
        """One who was outside the market promised nothing."""
        inside = [day.deviations[self.member] for day in self.days if self.member not in day.clearing.outside]
        return flag(inside) if inside else ""

    @cached_property
    def missing(self) -> list[str]:
        """Each stretch of intervals that has no reading."""
        named = []
        for day, own in zip(self.days, self.deviations, strict=True):
            horizon, missing = day.clearing.scenario.horizon, np.array(own.missing, dtype=int)
            for run in filter(len, np.split(missing, np.flatnonzero(np.diff(missing) > 1) + 1)):
                span = f"interval {run[0]}" if len(run) == 1 else f"intervals {run[0]} to {run[-1]}"
                when = f"from {clock(horizon, int(run[0]))}" if horizon.start else day.label
                named.append(f"{span} ({when})")
        return named


@dataclass(frozen=True)
class Settlement:
    days: Sequence[SettledDay]
    meters: Path
    notes: Sequence[str]

    @cached_property
    def statements(self) -> list[Invoice]:
        members = dict.fromkeys(id for day in self.days for id in day.deviations)
        return [Invoice(id, [day for day in self.days if id in day.deviations]) for id in members]

    @property
    def scenario(self) -> MarketScenario:
        return self.days[0].clearing.scenario

    @property
    def receipts(self) -> dict[str, int]:
        return {party: sum(day.receipts[party] for day in self.days) for party in self.days[0].receipts}

    @property
    def breaches(self) -> list[str]:
        return [f"{day.label}: {breach}" for day in self.days for breach in day.breaches]


def settle(results: Sequence[StoredResult], meters: Path, prices: Imbalance, unit: str | None) -> Settlement:
    days = [day for result in results for day in _days(result)]
    clearings = list(map(_clearing, days))
    scenarios = [clearing.scenario for clearing in clearings]
    _check_together(days, scenarios)
    members = list(dict.fromkeys(agent.id for scenario in scenarios for agent in scenario.agent))
    found = find_meters(meters, members, scenarios[0].horizon.timezone, unit)
    readings, settled = found.injections([scenario.horizon for scenario in scenarios]), []
    for number, (day, clearing, metered) in enumerate(zip(days, clearings, readings, strict=True)):
        label = clock(clearing.scenario.horizon, 0)[:16].removesuffix(" 00:00") or f"day {number}"
        settled.append(
            SettledDay(label, day.run_id, clearing, metered, *imbalance_prices(clearing.scenario, prices))
        )
    _check_readings(settled, meters)
    return Settlement(settled, meters, list(dict.fromkeys(found.notes)))


def _days(result: StoredResult) -> Iterator[StoredResult]:
    if result.side == MEMBER:
        raise _refusal(result, "is one member's result", "Give the host's, which has everybody's schedule")
    if result.summary["status"] != "converged":
        raise _refusal(
            result,
            f"did not clear: its status is {result.summary['status']}",
            "Only a cleared market is settled",
        )
    if result.of_days:
        yield from (
            open_result(result.folder / day_name(day)) for day in range(len(recorded_runs(result.folder)))
        )
    else:
        yield result


def _clearing(result: StoredResult) -> Clearing:
    """Money is worked out from what was signed, and never taken from a table that may have been edited."""
    scenario = result.scenario
    if not isinstance(scenario, MarketScenario):
        raise _refusal(
            result, f"is of the {scenario.scheme} scheme", "Only the peer-to-peer market is settled"
        )
    try:
        if result.side:
            again, failures = rederive(result)
            clearing: Clearing = again.clearing
        else:
            clearing = checks.read_clearing(result, scenario)[0]
            for account in clearing.accounts:
                account.cover()
            derived = clearing.tables() if "proven_gap" in result.summary else {}
            failures = [*checks.signatures(result, clearing), *differences(result, derived, {})]
    except (LookupError, ValueError, TypeError) as error:
        failures = [f"{type(error).__name__}: {error}"]
    if failures:
        raise _refusal(result, f"is not what was signed: {listing(failures, 2)}", "Restore it")
    return clearing


def _check_together(days: Sequence[StoredResult], scenarios: Sequence[MarketScenario]) -> None:
    seen: set[str] = set()
    for day, scenario in zip(days, scenarios, strict=True):
        if scenario.currency != scenarios[0].currency:
            raise _refusal(
                day, f"is in {scenario.currency}, not {scenarios[0].currency}", "Settle it by itself"
            )
        if (when := clock(scenario.horizon, 0) or day.run_id) in seen:
            raise _refusal(day, "is of a day that is given already", "Give each day once")
        seen.add(when)


def _check_readings(days: Sequence[SettledDay], meters: Path) -> None:
    own = [one for day in days for one in day.deviations.values()]
    metered, scheduled = (
        np.concatenate([getattr(one, key) for one in own]) for key in ("metered_kw", "scheduled_kw")
    )
    if np.isnan(metered).all():
        raise InputError(
            Problem(str(meters), "", f"has no reading for {days[0].label}", "Give that day's export")
        )
    if np.nansum(np.abs(metered + scheduled)) < _REVERSED * np.nansum(np.abs(metered - scheduled)):
        remedy = 'A column counts what is drawn. Name one that counts what is fed in like "NAME export"'
        raise InputError(
            Problem(str(meters), "", "its readings mirror the schedule, so their signs seem wrong", remedy)
        )


def _refusal(result: StoredResult, message: str, remedy: str) -> InputError:
    return InputError(Problem(str(result.folder), "", message, remedy))
