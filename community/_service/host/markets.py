"""Market after market: each is called, held, and entered in the history, whatever becomes of it.

A market's outcome, its receipts and what it means for the bills are one transaction, which comes before any
member is told. So the members are never told one thing and billed for another.
"""

from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.community._files.market import PublicMarket
from peerwatt.community._meeting.host import HostBus
from peerwatt.community._meeting.meeting import Meeting
from peerwatt.community._meeting.premises import Options, premises
from peerwatt.community._results.host import HostResult
from peerwatt.community._service.clock import DAY, Period
from peerwatt.community._service.days import market_of
from peerwatt.community._service.history import History
from peerwatt.community._service.host.charter import Charter
from peerwatt.community._service.host.office import Presence
from peerwatt.community._service.host.outlook import Outlook, rounds_within
from peerwatt.community._service.host.warm import memory_of, warmly_briefed
from peerwatt.community._service.jobs import MARKETS, Troubles, prune_results, told
from peerwatt.community._service.notices import Call, Decision, Ending, Timed
from peerwatt.community._service.rulebook import Rulebook
from peerwatt.community._settlement.day import MarketDay
from peerwatt.deploy._events import participant_folder
from peerwatt.outcome._folder import SUMMARY
from peerwatt.outcome._stored import HOST
from peerwatt.protocol._program import Floats
from peerwatt.schema._values import spread

CAUGHT_UP_DAYS = 31
"""The markets of a longer outage are not entered. That also bounds the harm of a clock that leaps ahead."""
_ROLL_CALL_S, _JOINING_S = 30.0, 90.0
"""Longer waits for a slow member, and leaves less time for the rounds."""
_RETRY_S = 30.0


@dataclass
class _Sitting:
    call: Call
    meeting: Meeting


class Markets:
    def __init__(
        self, folder: Path, history: History, charter: Charter, bus: HostBus, options: Options, log: Troubles
    ) -> None:
        self._folder, self._history, self._charter = folder, history, charter
        self._bus, self._options, self._log = bus, options, log
        self._sitting: _Sitting | None = None
        self._stack = ExitStack()
        """It holds the open market's folder and processes."""
        self._roll_call_at: float | None = None
        self._retry_at = 0.0
        self._rules_read: Rulebook | None = None
        self.next: Period | None = None
        """The first that has no outcome."""
        self.is_due = False
        """Whether that one should have been called by now."""

    def tend(self, now: float, present: Mapping[str, Presence]) -> None:
        if self.next is None or self.next.start > now + 2 * DAY:
            self._find_next(now)
        if (period := self._under_its_rules()) is None:
            return
        self.is_due = now >= self._rules.opens(period) or self._sitting is not None
        if not self.is_due or now < min(self._retry_at, period.start):
            return
        try:
            if self._sitting:
                self._sitting.meeting.excused = [id for id, one in present.items() if not one.enters]
                self._follow(self._sitting, now)
            else:
                self._begin(period, now, present)
            self._log.note("market", "")
        except Exception as error:  # Such as prices that have yet to come. It is tried until its deadline.
            self.stop()
            self._log.blame("market", error)
            self._retry_at = now + _RETRY_S
            if now >= period.start:
                decision = self._decision(period, "failed", told(error))
                self._enter(period, decision, {"members": [*self._charter.members]})

    def stop(self) -> None:
        self._sitting = self._bus.meeting = None
        self._stack.close()

    def _find_next(self, now: float) -> None:
        history, calendar = self._history, self._charter.rules.calendar
        if (since := history.get("since")) is None:
            if not self._charter.members:
                return
            history.put("since", "", since := calendar.period_at(now).end)
        begin = max(since, now - CAUGHT_UP_DAYS * DAY)
        self._go_on(self._charter.rules_on(calendar.day_of(begin)).calendar.period_at(begin))

    def _go_on(self, period: Period) -> None:
        while self._history.get("outcome", period.key):
            day = self._charter.rules.calendar.day_of(period.end)
            period = self._charter.rules_on(day).calendar.period_at(period.end)
        self.next, self._roll_call_at, self._rules_read = period, None, None

    def _under_its_rules(self) -> Period | None:
        """The next. A day that is not fixed yet takes up new rules, and so perhaps other periods."""
        if self.next and self._rules_read is not self._charter.rules:
            self._rules_read, self._rules = self._charter.rules, self._charter.rules_on(self.next.day)
            self.next = self._rules.calendar.period_at(self.next.start)
        return self.next

    def _begin(self, period: Period, now: float, present: Mapping[str, Presence]) -> None:
        called = self._history.get("call", period.key)
        if called and (now < period.start or (self._folder / MARKETS / period.key / SUMMARY).exists()):
            self._sit(Call.model_validate(called), now)
        elif now >= period.start:
            why = "the host stopped while it was open" if called else "the host was not running in time"
            self._pass(period, now, "failed" if called else "missed", why)
        elif (entered := self._roll_call(period, now, present)) is not None:
            if entered:
                self._sit(self._call(period, now, entered), now)
            else:
                self._pass(period, now, "idle", _why_none_entered(self._charter.keys, present))

    def _roll_call(
        self, period: Period, now: float, present: Mapping[str, Presence]
    ) -> dict[str, str] | None:
        """Those who enter, once all who might have been heard since the call was due."""
        since = self._roll_call_at = self._roll_call_at or now
        keys, opens = self._charter.keys, self._rules.opens(period)
        heard = {id: one for id, one in present.items() if id in keys and one.heard_at >= opens}
        if len(heard) < len(keys) and now < since + min(_ROLL_CALL_S, (period.start - since) / 6):
            return None
        members = self._members(self._charter.fix(period.day))
        return {id: keys[id] for id in members if id in heard and heard[id].enters}

    def _members(self, day: PublicMarket) -> list[str]:
        listed = self._charter.members
        return [member.id for member in day.agent if member.id in listed]

    def _outlook(self, period: Period, now: float) -> tuple[Call, PublicMarket, Outlook]:
        day, rules = self._charter.fix(period.day), self._rules
        call = Call(**Timed.fields_of(period), ahead=rules.ahead, members=self._members(day), entered={})
        market = market_of(day, call, rules.calendar)
        return call, market, Outlook.of(self._history, market, rules.calendar, period.start, now)

    def _call(self, period: Period, now: float, entered: dict[str, str]) -> Call:
        call, market, outlook = self._outlook(period, now)
        call = call.changed(entered=entered)
        if (rules := market.market).stopping == "proof" and rules.max_rounds > 1:
            in_time = rounds_within(self._history, period.start - now)
            call = call.changed(deadline_round=min(in_time, rules.deadline_round or rules.max_rounds // 2))
        if market.sharing and market.sharing.error_kw is None and outlook.error_kw.any():
            call = call.changed(error_kw=outlook.error_kw.tolist())
        own = {"expected_kw": outlook.expected_kw, "memory": self._history.get("memory")}
        with self._history.transaction():
            self._history.put("call", period.key, call.plain(), at=period.start)
            self._history.put("outlook", period.key, own, at=period.start)
        return call

    def _sit(self, call: Call, now: float) -> None:
        period, own = call.period, self._history.get("outlook", call.period.key)
        expected = {id: np.array(kw) for id, kw in own["expected_kw"].items()}
        market = market_of(self._charter.fix(period.day), call, self._rules.calendar, expected)
        options = replace(self._options, out=self._folder / MARKETS / period.key)
        wait_s = min(_JOINING_S, (period.start - now) / 4)
        briefing = partial(warmly_briefed, own["memory"], period.start)
        self._stack.enter_context(premises(options, market, HOST, participant_folder(options.out, HOST)))
        self._bus.meeting = Meeting(self._bus.venue, market, None, options, self._stack, wait_s, briefing)
        self._sitting = _Sitting(call, self._bus.meeting)
        self._follow(self._sitting, now)

    def _follow(self, sitting: _Sitting, now: float) -> None:
        meeting, period = sitting.meeting, sitting.call.period
        if now >= period.start:
            meeting.end_now()
        meeting.tend()
        if meeting.summary is None or meeting.result is None:
            return
        result, outcome = meeting.result, meeting.result.outcome
        decision = self._decision(period, "failed", "" if outcome.status == "converged" else outcome.reason)
        decision = decision.changed(run_id=result.record.run_id, rounds=outcome.rounds)
        with self._history.transaction():
            for id, receipt in meeting.receipts.items():
                self._history.put("receipt", result.record.run_id, receipt, member=id, at=period.start)
            if rounds := max(outcome.rounds, meeting.switch.round):
                self._history.put("pace", period.key, meeting.summary["wall_s"] / rounds, at=period.start)
            if outcome.status == "converged" and sitting.call.entered.keys() <= {*outcome.absent}:
                decision = decision.changed(reason="none of those who had entered came to trade")
            if outcome.status == "converged" and not decision.reason:
                self._enter(period, *self._cleared(period, decision, result))
            else:
                expected = self._history.get("outlook", period.key)["expected_kw"]
                self._plan(period, {id: np.array(kw) for id, kw in expected.items()})
                self._enter(period, decision, {"members": sitting.call.members})
        self.stop()
        prune_results(self._folder)

    def _cleared(
        self, period: Period, decision: Decision, result: HostResult
    ) -> tuple[Decision, dict[str, Any]]:
        history, clearing = self._history, result.clearing
        day, parties = MarketDay.of(clearing, "", ""), [agent.id for agent in clearing.scenario.agent]
        self._plan(period, dict(zip(day.ids, day.scheduled_kw, strict=True)))
        history.put("memory", "", memory_of(clearing, period.start))
        charged = {id: price for id, price in zip(day.ids, day.network_price, strict=True) if price.any()}
        for id, price in charged.items():
            history.put("network", period.key, {"price": price}, member=id, at=period.start)
        traded = [id for id, promised in zip(day.ids, day.promised, strict=True) if promised]
        record = {
            "members": day.ids,
            "traded": traded,
            "kvar": {
                id: own[:, 1] for id, own in zip(day.ids, day.scheduled, strict=True) if own[:, 1].any()
            },
            "network_price": charged,
            "sales": [
                (parties[one], parties[other], *rest) for one, other, *rest in zip(*day.sales, strict=True)
            ],
        }
        proven = result.outcome.details["proven_gap"]
        why = "its deadline was near" if result.outcome.details.get("closed_by_deadline") else ""
        said = {"status": "cleared", "reason": why, "proven_gap": proven, "traded": traded}
        return decision.changed(**said, price=_worth(result)), record

    def _pass(self, period: Period, now: float, status: Ending, reason: str) -> None:
        """With no market, the meters are still shared."""
        decision = self._decision(period, status, reason)
        if not self._charter.members:
            self._enter(period, decision, {"members": []})
            return
        call, market, outlook = self._outlook(period, now)
        price = outlook.price(market).round(6).tolist() if call.members else []
        with self._history.transaction():
            self._plan(period, outlook.expected_kw)
            self._enter(period, decision.changed(price=price), {"members": call.members})

    def _plan(self, period: Period, kw: Mapping[str, Floats]) -> None:
        starts = range(period.start, period.end, self._rules.calendar.length)
        for id, own in kw.items():
            self._history.record(f"planned/{id}", starts, own[: period.count].round(9))

    def _decision(self, period: Period, status: Ending, reason: str) -> Decision:
        return Decision(**Timed.fields_of(period), status=status, reason=reason)

    def _enter(self, period: Period, decision: Decision, record: dict[str, Any]) -> None:
        if self._history.get("outcome", period.key) is None:
            with self._history.transaction():
                self._history.put("outcome", period.key, decision.plain(), at=period.start)
                self._history.put("record", period.key, Timed.fields_of(period) | record, at=period.start)
            self._log.say(
                f"The market from {self._rules.calendar.spelt(period.start)} is {decision.in_words}"
            )
        self._go_on(period)


def _why_none_entered(keys: Mapping[str, str], present: Mapping[str, Presence]) -> str:
    whys = Counter(
        present[id].why or "it was not heard in time" if id in present else "it is away" for id in keys
    )
    return "no member entered" + "".join(f"; {count} since {why}" for why, count in whys.most_common(3))


def _worth(result: HostResult) -> list[float]:
    """The mean price of the trades. Where there are none, what the plan's balance makes a kWh worth."""
    clearing, market = result.clearing, result.clearing.scenario
    assert market.sharing
    planned = {
        one.agent.id: one.injection[:, 0] for one in clearing.accounts if not market.stands_in(one.agent)
    }
    planned |= {
        one.id: one.idle_injection(market.horizon)[:, 0] for one in market.members if one.id not in planned
    }
    untraded = Outlook(planned, spread(market.sharing.error_kw or 0.0, market.horizon.intervals)).price(
        market
    )
    weights = [*(np.abs(trade.kw) for trade in clearing.trades), np.full(len(untraded), 1e-6)]
    prices = [*(trade.price for trade in clearing.trades), untraded]
    return list(np.average(prices, axis=0, weights=weights).round(6).tolist())
