"""`peerwatt join --serve`: it listens to the home, reports to the host, trades, and tells the devices.

Each duty is tried on its own, so that the home is told to look after itself whatever else has gone wrong.
"""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.community._files.sides import OWNER_FILE
from peerwatt.community._meeting.premises import Options
from peerwatt.community._service.clock import DAY, HOUR, Clock
from peerwatt.community._service.history import RECENT_DAYS, History
from peerwatt.community._service.home.household import Household
from peerwatt.community._service.jobs import Troubles, prune_results, sole_use, told
from peerwatt.community._service.member.accounts import claim
from peerwatt.community._service.member.bid import forecasts, refuse_short_sight
from peerwatt.community._service.member.owner import Owner
from peerwatt.community._service.member.page import MemberSite
from peerwatt.community._service.member.plan import Plan
from peerwatt.community._service.member.post import Post, adopt, awaiting_consent
from peerwatt.community._service.notices import Call
from peerwatt.community._service.web import MEMBER_PORT, serving
from peerwatt.deploy._workshop import Job, Workshop
from peerwatt.protocol._schemes import program_path
from peerwatt.schema._errors import InputError

_TRADE = "peerwatt.community._service.member.trade"
_REPORT_S, _NEAR_S, _AGAIN_S = 10.0, 0.5, 2.0
"""Between reports, the same near a market, and before a job is run again. Less loads the host more."""
_OF_THE_OWNER = "roster", "day", "consented", "member"
_SHORT_LIVED = "call", "network"


def serve(
    folder: Path, options: Options, pages: str | None, log: Troubles, ready: Callable[[str], None]
) -> None:
    """Until it is interrupted. `ready` is given the address of the pages."""
    with sole_use(folder, "service"), History(folder) as history:
        adopt(folder, history)
        service = _Service(folder, history, options, log)
        try:
            with serving(service.site, folder, pages, MEMBER_PORT) as url:
                ready(url)
                service.run()
        finally:
            service.stop()


class _Service:
    def __init__(self, folder: Path, history: History, options: Options, log: Troubles) -> None:
        self._folder, self._history, self._options, self._log = folder, history, options, log
        self._clock, self._stirred = Clock(history.get("offset") or 0.0), threading.Event()
        self._post = Post(folder, history, options, self._clock)
        self._workshop, self._trading = Workshop(program_path("p2p/agent")[0], _TRADE), ""
        self._job: Job | None = None
        self._report_at = self._job_at = -np.inf
        self._known: dict[str, Any] = {}
        """What each duty was last done for."""
        self._why_not = ""
        self._limits: dict[str, list[float]] | None = None
        self._owner = Owner(folder, history, self._clock.now())
        self._home = Household(folder, history, self._owner, self._clock, self._stirred.set)
        self.site = MemberSite(self._clock, self._home, log, self._stirred.set)
        for note in self._owner.notes:
            log.say(f"note: {note}")

    def run(self) -> None:
        log = self._log
        while True:
            self.site.looked_at = time.monotonic()
            self._stirred.clear()
            with log.about("folder"):
                self._reread()
            with log.about("inputs"):
                self._home.listen()
            with log.about("report"):
                self._report()
            with log.about("trade"):
                self._trade()
            with log.about("set-points"):
                self._home.tell(self._plan)
            with log.about("accounts"):
                self._keep_accounts()
            log.note("host", self._post.trouble)
            log.note("home", self._home.trouble)
            self._stirred.wait(min(self._clock.tick_s, max(self._report_at - self._clock.steady(), 0)))

    def stop(self) -> None:
        self._workshop.close()
        with suppress(Exception):
            self._home.tell(lambda now: "the service has been stopped", at_once=True)
        self._home.close()

    def _is_new(self, duty: str, state: Any) -> bool:
        is_new, self._known[duty] = self._known.get(duty) != state, state
        return bool(is_new)

    def _sources(self) -> Any:
        status = (self._folder / OWNER_FILE).stat()
        return status.st_ino, status.st_mtime_ns, self._history.last_serial(*_OF_THE_OWNER)

    def _reread(self) -> None:
        """A file with a fault leaves the last good one in force."""
        now = self._clock.now()
        # Its tables may change too, and a few times a day is soon enough for those.
        if self._is_new("owner", (self._sources(), now // (6 * HOUR))):
            with self._log.about("owner's file"):
                self._home.take_up(owner := Owner(self._folder, self._history, now))
                self._owner = owner

    def _report(self) -> None:
        clock = self._clock
        if clock.steady() < self._report_at:
            return
        why = self._why_it_stays_out(clock.now())
        more, near = self._post.report(enters=not why, why=why[:300], limits=self._limits)
        self._report_at = clock.steady() + (0 if more else _NEAR_S if near else _REPORT_S)

    def _why_it_stays_out(self, now: float) -> str:
        """Of the next market. The host then stands in for it. The words give nothing of the home away."""
        owner = self._owner
        if self._is_new("interval", (owner, owner.calendar.floor(now), self._history.last_reading("meter"))):
            self._why_not, period = "", owner.calendar.period_at(owner.calendar.period_at(now).end)
            try:
                self._limits = owner.limits(period.day if period.offset == 0 else period.day + timedelta(1))
                refuse_short_sight(owner, count := period.count + owner.rules.ahead)
                if owner.devices:
                    forecasts(owner, period.start + owner.calendar.length * np.arange(count), now)
            except InputError as error:
                self._why_not = told(error)
            self.site.stays_out = self._why_not
        if not owner.devices:
            return "it has nothing to steer"
        if not owner.has_consented(owner.rules):
            return "it has not consented to the rules"
        if self._has_given_up(now):
            return "it could not join this market"
        return self._home.hindrance(now, public=True) or (self._why_not and "it cannot forecast yet")

    def _has_given_up(self, now: float) -> bool:
        """On the market that is open, which then need not wait for it."""
        plan = Plan.latest(self._history, np.inf)
        self._log.note(
            "plan", f"the last market gave it no plan: {plan.failure}" if plan and plan.failure else ""
        )
        return bool(plan and plan.failure and now < plan.start)

    @property
    def _is_trading(self) -> bool:
        return self._job is not None and self._job.running

    def _trade(self) -> None:
        """It is at one market at a time: the last that was called."""
        history, now = self._history, self._clock.now()
        if not self._is_new("trade", (history.serial, self._is_trading, self._clock.steady() // _AGAIN_S)):
            return
        key = ""
        for paper in history.latest("call"):
            call, outcome = Call.model_validate(paper.body), history.get("outcome", paper.key)
            is_on = now < call.end and (outcome is None or outcome["status"] == "cleared")
            if is_on and self._post.id in call.entered and not history.get("plan", paper.key):
                key = paper.key
        if (
            self._job
            and self._job.running
            and key != self._trading
            and not history.get("plan", self._trading)
        ):
            self._job.stop()
        may_start = key != self._trading or time.monotonic() > self._job_at + _AGAIN_S
        if key and may_start and not self._is_trading:
            prune_results(self._folder)
            post, options = self._post, self._options
            words = self._folder, key, post.key, post.address, options.seed, *options.faults
            self._job = self._workshop.start(_TRADE, *words)
            self._trading = key
        if self._is_trading:
            self._job_at = time.monotonic()

    def _plan(self, now: float) -> Plan | str:
        """The one to follow, or why there is none."""
        history, owner = self._history, self._owner
        if self._post.is_refused:
            return self._post.trouble
        if not self._clock.is_set:
            return "the host has not been heard since the start, so the time is not sure"
        if (plan := Plan.latest(history, now)) and now < plan.end:
            return f"the market gave it no plan: {plan.failure}" if plan.failure else plan
        for paper in history.latest("outcome", 1, now + 1e-3):
            if now < paper.body["end"] and paper.body["status"] in ("failed", "missed"):
                return f"the market is {paper.body['status']}: {paper.body['reason']}"
            if now < paper.body["end"]:
                waits = awaiting_consent(history) and not owner.has_consented(owner.rules)
                return self._why_not or (
                    "the rules await your consent" if waits else "it was not in this market"
                )
        return "there is no market for this time" + f": {self._post.trouble}" * bool(self._post.trouble)

    def _keep_accounts(self) -> None:
        history, owner, now = self._history, self._owner, self._clock.now()
        if not self._clock.is_set or not self._is_new("minute", now // 60):
            return
        today = owner.calendar.day_of(now)
        midnight = owner.calendar.intervals(today)[0]
        if self._is_new("claims", (today, history.last_change(0, midnight))):
            claim(owner, history, today)
            history.put("accounted", "", (history.last_reading("meter") or 0) + owner.calendar.length)
            self._known["claims"], self._report_at = (today, history.last_change(0, midnight)), -np.inf
        if self._is_new("pruning", today):
            history.prune(now - RECENT_DAYS * DAY, _SHORT_LIVED)
