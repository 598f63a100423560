"""A member's job for one market. It is `peerwatt join`, with its files taken from the service's history.

It gives up only on the host's word. If the host is silent it ends with no result, and is run again.
"""

import shutil
from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.community._files.market import PublicMarket
from peerwatt.community._homes import set_points
from peerwatt.community._meeting.join import Joining
from peerwatt.community._meeting.premises import Options
from peerwatt.community._results.papers import PAPERS, Admission, Receipt, SignedPaper
from peerwatt.community._service.clock import Clock
from peerwatt.community._service.days import market_of
from peerwatt.community._service.history import History
from peerwatt.community._service.jobs import MARKETS, sole_use, told
from peerwatt.community._service.member.bid import own_scenario
from peerwatt.community._service.member.owner import Owner
from peerwatt.community._service.member.plan import Plan
from peerwatt.community._service.notices import Call, Timed
from peerwatt.deploy._events import PARTICIPANTS
from peerwatt.devices._storage import Storage
from peerwatt.devices._vehicle import Vehicle
from peerwatt.outcome._folder import SUMMARY, UNFINISHED
from peerwatt.outcome._scheme import Outcome
from peerwatt.outcome._stored import StoredResult, open_result
from peerwatt.protocol._bus.desk import Unanswered
from peerwatt.protocol._record import NodeRecord
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError

_WAIT_S = 30.0
_LABELS = ("interval", "agent", "device", "kind")


class _NotYet(Exception):
    """The host has not had its say."""


class _Serving(Joining):
    def __init__(self, folder: Path, history: History, call: Call, options: Options, now: float) -> None:
        self._owner, self._call, self._now = Owner(folder, history, call.start), call, now
        self._in_force = Plan.latest(history, call.start - 1)
        super().__init__(folder, options, None, lambda event: None)

    @cached_property
    def _called(self) -> PublicMarket:
        return market_of(self._owner.market_on(self._call.period.day)[0], self._call, self._owner.calendar)

    def _public(self, day: int | None) -> PublicMarket:
        return self._called

    def _member(self, market: PublicMarket) -> str:
        return self._owner.id

    def _own(self, day: int | None) -> MarketScenario:
        before = self._in_force if self._in_force and self._in_force.end >= self._now else None
        return own_scenario(self._owner, self._called, self._call.period, before, self._now)

    def _take_part(self, wait_s: float) -> tuple[Admission, Outcome, NodeRecord]:
        try:
            return super()._take_part(wait_s)
        except Unanswered:
            raise _NotYet from None

    def _receipt(self, statement: SignedPaper, run_id: str) -> tuple[SignedPaper | None, Receipt | None]:
        if (answer := super()._receipt(statement, run_id))[0] is None:
            raise _NotYet
        return answer


def run(folder: Path, key: str, options: Options) -> None:
    with sole_use(folder, "trade", wait=True), History(folder) as history:
        if history.get("plan", key):
            return
        call, out = Call.model_validate(history.get("call", key)), folder / MARKETS / key
        plan, now = Plan(**Timed.fields_of(call.period)), Clock(history.get("offset") or 0.0).now()
        try:
            if not (out / SUMMARY).exists():
                _Serving(folder, history, call, replace(options, out=out), now).run(_WAIT_S)
            (out / UNFINISHED).unlink(missing_ok=True)
            shutil.rmtree(out / PARTICIPANTS, ignore_errors=True)
            plan = plan.changed(**_plan_in(open_result(out)))
        except _NotYet:
            return
        except InputError as error:
            plan = plan.changed(failure=told(error))
        history.put("plan", key, plan.plain(), at=call.start)


def _plan_in(result: StoredResult) -> dict[str, Any]:
    summary, scenario = result.summary, result.scenario
    receipt = result.document(PAPERS)["receipt"]["body"] if result.has(PAPERS) else {}
    about = {"run_id": result.run_id, "status": receipt.get("status", "")}
    if summary["status"] != "converged":
        return about | {"failure": summary["reason"]}
    assert isinstance(scenario, MarketScenario)
    planned = defaultdict[str, dict[str, list[float]]](lambda: defaultdict(list))
    for row in result.rows("devices.csv"):
        for key in (key for key, cell in row.items() if cell and key not in _LABELS):
            planned[row["device"]][key].append(float(row[key]))
    kw, network = np.array(
        [[float(row[key]) for key in ("p_kw", "network_price")] for row in result.rows("schedule.csv")]
    ).T
    (agent,), horizon = scenario.agent, scenario.horizon
    points, first = dict(set_points(agent, scenario, planned, network, horizon.intervals)), {}
    for name, _, device in agent.devices():
        if isinstance(device, Vehicle):
            first[name] = device.first_soc(horizon)
            points[name]["expected"] = device.plugged(horizon).tolist()
        elif isinstance(device, Storage):
            first[name] = device.soc_start
    return about | {"set_points": points, "first_charge": first, "meter_kw": kw.tolist()}


def main(words: list[str]) -> None:
    folder, key, secret, address, seed, *faults = words
    run(Path(folder), key, Options(Path(), key=Path(secret), address=address, seed=int(seed), faults=faults))
