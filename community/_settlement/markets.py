"""Reads the markets that are to be settled. Money is worked out from what was signed, and from no table."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from peerwatt.agents._market.outside import at_the_meter
from peerwatt.community._files.market import PublicMarket
from peerwatt.community._results.member import own_clearing
from peerwatt.community._results.papers import PAPERS, Admission, MemberPapers, Receipt
from peerwatt.community._settlement.day import MarketDay, label_of
from peerwatt.community._verify import rederive, verify
from peerwatt.deploy._events import PARTICIPANTS
from peerwatt.outcome._clock import clock, gap_between
from peerwatt.outcome._market.accounts import Account
from peerwatt.outcome._market.days import day_name, recorded_runs
from peerwatt.outcome._stored import HOST, MEMBER, StoredResult, open_result
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import listing
from peerwatt.verification._market import checks
from peerwatt.verification._rederived import differences


@dataclass(frozen=True)
class Markets:
    days: Sequence[MarketDay]
    """In order of time."""
    own: Sequence[MarketScenario]
    """For a member's own results: its devices and its true tariff on each day. Otherwise empty."""

    def gaps(self) -> Iterator[str]:
        for day, following in pairwise(self.days):
            if gap := gap_between(day.scenario.horizon, following.scenario.horizon):
                yield f"no market is given for the time {gap}, so nothing is billed for it"


def read_markets(results: Iterable[StoredResult]) -> Markets:
    read: dict[str, tuple[MarketDay, MarketScenario | None]] = {}
    for number, result in enumerate(chain.from_iterable(map(_days, results))):
        scenario = result.scenario
        if not isinstance(scenario, MarketScenario):
            raise _refusal(
                result, f"is of the {scenario.scheme} scheme", "Only the peer-to-peer market is settled"
            )
        day = _day(result, scenario, label_of(scenario, number))
        first, owner = next(iter(read.values()), (day, scenario if result.side == MEMBER else None))
        if scenario.currency != first.scenario.currency:
            message = f"is in {scenario.currency}, not {first.scenario.currency}"
            raise _refusal(result, message, "Settle it by itself")
        if bool(scenario.sharing) != bool(first.scenario.sharing):
            raise _refusal(
                result, "differs from the others in having [sharing] or not", "Settle it by itself"
            )
        if bool(owner) != (result.side == MEMBER) or (owner and day.ids != first.ids):
            raise _refusal(result, "is another party's result than the others", "Give one party's results")
        if (when := clock(scenario.horizon, 0) or result.run_id) in read:
            raise _refusal(result, "is of a day that is given already", "Give each day once")
        read[when] = day, scenario.fixed if owner else None
    timed = all(day.scenario.horizon.start for day, _ in read.values())
    ordered = [read[when] for when in (sorted(read) if timed else read)]
    return Markets([day for day, _ in ordered], [own for _, own in ordered if own])


def _days(result: StoredResult) -> Iterator[StoredResult]:
    if result.of_replay:
        raise _refusal(result, "is a replay, which has settled its own days", "Give a market's result")
    if result.summary["status"] != "converged":
        message = f"did not clear: its status is {result.summary['status']}"
        raise _refusal(result, message, "Only a cleared market is settled")
    if result.side == HOST and (result.folder / PARTICIPANTS).is_dir():
        message = "is of a host that has not finished, so the members may not know that the market cleared"
        raise _refusal(result, message, "Run the same `peerwatt host` command again")
    if not result.of_days:
        yield result
    for day in range(len(recorded_runs(result.folder))) if result.of_days else ():
        yield open_result(result.folder / day_name(day))


def _day(result: StoredResult, scenario: MarketScenario, label: str) -> MarketDay:
    try:
        if result.side == MEMBER:
            if not (failures := verify(result).failures):
                return _as_the_host_sees_it(result, label)
        elif result.side == HOST:
            again, failures = rederive(result)
            if not failures:
                return MarketDay.of(again.clearing, label, result.run_id)
        else:
            clearing = checks.read_clearing(result, scenario)[0]
            for account in clearing.accounts:
                account.cover()
            derived = clearing.tables() if "proven_gap" in result.summary else {}
            if not (failures := [*checks.signatures(result, clearing), *differences(result, derived, {})]):
                return MarketDay.of(clearing, label, result.run_id)
    except (LookupError, ValueError, TypeError) as error:
        failures = [f"{type(error).__name__}: {error}"]
    raise _refusal(result, f"is not what was signed: {listing(list(failures), 2)}", "Restore it")


def _as_the_host_sees_it(result: StoredResult, label: str) -> MarketDay:
    """One member's day, from the market file and the receipt that the host has signed."""
    papers = MemberPapers.model_validate(result.document(PAPERS))
    assert papers.receipt
    admission, receipt = (
        Admission.model_validate(papers.admission.body),
        Receipt.model_validate(papers.receipt.body),
    )
    market, injection = PublicMarket.model_validate(admission.opening.market), np.array(receipt.injection)
    member = next(agent for agent in market.agent if agent.id == admission.member)
    account = Account(member, market, at_the_meter(injection, injection[:, 0]))
    day = MarketDay.of(
        own_clearing(market, account, admission, receipt, {}), label, result.run_id, admission.links
    )
    day.bills[0]["to_pay"] = receipt.bill["to_pay"]
    return day


def _refusal(result: StoredResult, message: str, remedy: str) -> InputError:
    return InputError(Problem(str(result.folder), "", message, remedy))
