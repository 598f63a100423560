"""A member's page: today's plan, its prices, its meter and its saving, and the owner's say."""

import time
from collections.abc import Callable, Iterator
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from peerwatt._report import charts
from peerwatt._report.blocks import Answer, Block, Card, Cell, Chapter, Chart, Listing, Page
from peerwatt._report.numbers import amount, cell
from peerwatt._report.pages_server import JSON, Reply
from peerwatt.community._service.clock import Calendar, Clock
from peerwatt.community._service.history import History
from peerwatt.community._service.home import steering
from peerwatt.community._service.home.household import Household, stamp
from peerwatt.community._service.invitations import fingerprint
from peerwatt.community._service.jobs import Troubles
from peerwatt.community._service.member.accounts import doubts
from peerwatt.community._service.member.plan import Plan
from peerwatt.community._service.member.post import awaiting_consent, consent
from peerwatt.outcome._text import json_text
from peerwatt.protocol._program import Floats, Indices
from peerwatt.schema._values import Horizon
from peerwatt.schema._wording import listing


class MemberSite:
    def __init__(self, clock: Clock, home: Household, log: Troubles, wake: Callable[[], None]) -> None:
        self._clock, self._home, self._log, self._wake = clock, home, log, wake
        self.looked_at, self.stays_out = time.monotonic(), ""

    def health(self) -> dict[str, Any]:
        return {"troubles": list(self._log.now.values()), **self._home.status}

    def page(self, history: History) -> Page:
        owner, now = self._home.owner, self._clock.now()
        months = {paper.key: paper.body for paper in history.every("statement")}
        notes = [text[:1].upper() + text[1:] for text in self._log.now.values()]
        if awaiting_consent(history):
            notes.append("The host proposes new rules. Load this page again to see them.")
        if self.stays_out:
            notes.append(f"It cannot trade yet, since {self.stays_out}.")
        for month, statement in [*months.items()][-2:]:
            if days := list(doubts(history, owner.calendar, statement)):
                notes.append(
                    f"In {month} the host bills by other readings than yours, on {listing(days, 4)}."
                )
        chapters = [Chapter("Today", list(self._today(history, owner.calendar, now)))]
        if months:
            chapters.append(Chapter("Statements", [_statements(months, owner.currency)]))
        rules = owner.rules.data
        facts = [f"{owner.calendar.day_of(now)}", f"host's key {fingerprint(rules['community']['host_key'])}"]
        subtitle = f"A member of {rules.get('name', 'the community')}"
        answer = Answer(list(self._cards(months, now)), notes)
        return Page(owner.id, subtitle, [answer], chapters, facts, verifiable=False)

    def controls(self, history: History) -> str:
        owner, proposed = self._home.owner, awaiting_consent(history)
        text = (files(__package__) / "controls.html.j2").read_text("utf-8")
        template: jinja2.Template = jinja2.Template(text, autoescape=True)
        return template.render(
            changes=proposed and (owner.rules.changes_to(proposed) or proposed.lines()),
            digest=proposed and proposed.digest,
            devices=self._steered(),
            minutes=steering.OVERRIDE_MINUTES,
        )

    def document(self, history: History, path: str) -> Reply | None:
        if path != "/prices.json":
            return None
        return Reply(
            JSON, json_text([one for one in self._home.rates if one["end"] > stamp(self._clock.now())])
        )

    def change(self, history: History, form: dict[str, str]) -> None:
        if "steering" in form:
            steering.switch(history, form["steering"], self._home.owner.home.steering)
        elif "consent" in form:
            consent(history, form["consent"])
        elif "override" in form and form.get("device") in self._steered():
            value = (
                {key: form.get(key, "nothing") for key in ("kw", "minutes")}
                if form["override"] == "set"
                else "off"
            )
            steering.override(history, form["device"], value, self._clock.now())
        else:
            raise ValueError("The form asks for nothing that can be changed.")
        self._wake()

    def _steered(self) -> list[str]:
        return [name for name, device in self._home.owner.devices.items() if device.is_steered]

    def _cards(self, months: dict[str, Any], now: float) -> Iterator[Card]:
        status, owner = self._home.status, self._home.owner
        doing = [
            f"{name} draws {amount(order.kw, 1)} kW." if order.kw is not None else f"{name}: {order.why}."
            for name, order in self._home.orders.items()
            if order.kw is not None or (order.why and not status.get("why"))
        ]
        why = f"Because {status['why']}." if status.get("why") and status["mode"] != "override" else ""
        is_amiss = bool(why and status["steering"] == "ON" and owner.devices)
        mode = {"market": "The market", "override": "You"}.get(status.get("mode", ""), "The home itself")
        yield Card(
            "Who steers?", mode, " ".join([why, *doing]), "warn" if is_amiss else "good" if doing else "plain"
        )
        rate = next((one["value"] for one in self._home.rates if one["end"] > stamp(now)), None)
        yield Card(
            "What is a kWh worth now?", f"{amount(rate, 3)} {owner.currency}", "Use power when this is low."
        )
        savings = [statement["entry"]["saving"] for statement in months.values()]
        detail = (
            f"Since {min(months)}, against your retailer alone."
            if months
            else "The first day has yet to be settled."
        )
        yield Card("What have you saved?", f"{amount(sum(savings), 2)} {owner.currency}", detail)

    def _today(self, history: History, calendar: Calendar, now: float) -> Iterator[Block]:
        starts = calendar.intervals(calendar.day_of(now))
        first, minutes = calendar.moment(starts[0]).isoformat(), calendar.length / 60
        horizon = Horizon(intervals=len(starts), minutes=minutes, start=first, timezone=str(calendar.zone))
        planned, power = _planned(history, starts), charts.by_interval(horizon, "Drawn (kW)")
        meter = [charts.bars("measured", 0.0 - history.read("meter", starts), charts.SKY)]
        if (expected := planned.pop("", None)) is not None:
            meter.append(charts.line("planned", expected, charts.INK))
        if planned:
            traces = [
                charts.line(name, kw, colour)
                for (name, kw), colour in zip(planned.items(), 9 * charts.PALETTE, strict=False)
            ]
            yield Chart("Plan", traces, power | {"showlegend": True}, "Below zero, a device delivers.")
        rates = {one["start"]: one["value"] for one in self._home.rates}
        price = charts.line("price", [rates.get(stamp(start), np.nan) for start in starts], charts.ORANGE)
        yield Chart("Prices", [price], charts.by_interval(horizon, f"{self._home.owner.currency} a kWh"))
        yield Chart("Your meter", meter, power, "Below zero, you feed in.")


def _planned(history: History, starts: Indices) -> dict[str, Floats]:
    """By device, and under no name for the meter. A later plan replaces an earlier one's look-ahead."""
    kw: dict[str, Floats] = {}
    for plan in (Plan.model_validate(one.body) for one in history.between("plan", starts[0], starts[-1] + 1)):
        columns: dict[str, Any] = {
            name: own["p_kw"] for name, own in plan.set_points.items() if "p_kw" in own
        }
        for name, column in (columns | ({"": plan.meter_kw} if plan.meter_kw else {})).items():
            drawn = kw.setdefault(name, np.full(len(starts), np.nan))[plan.offset : plan.offset + len(column)]
            drawn[:] = 0.0 - np.array(column[: len(drawn)], dtype=float)
    return kw


def _statements(months: dict[str, Any], currency: str) -> Listing:
    keys = "received_kwh", "given_kwh", "to_pay", "saving"
    rows: list[list[Cell]] = []
    for month, one in reversed(months.items()):
        state = f"Statement {one['number']}" if one["final"] else "So far"
        state += ", with readings missing" * bool(one["entry"]["missing_readings"])
        rows.append([month, *(cell(one["entry"][key], 2) for key in keys), state])
    columns = "Month", "Received (kWh)", "Given (kWh)", "To pay", "Saved", "State"
    return Listing("", columns, rows, f"In {currency}. Your retailer bills what was not shared.", wide=True)
