"""The host's page: who is there, how each market ended, which readings are missing, and the statements."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

from markupsafe import Markup

from peerwatt._report.blocks import Answer, Card, Cell, Chapter, Listing, Page, Tone
from peerwatt._report.numbers import amount, cell, share
from peerwatt._report.pages_server import HTML, Reply
from peerwatt.community._service.clock import Calendar, Clock
from peerwatt.community._service.history import History
from peerwatt.community._service.host.markets import Markets
from peerwatt.community._service.host.office import Office
from peerwatt.community._service.invitations import fingerprint
from peerwatt.community._service.jobs import Troubles
from peerwatt.community._service.notices import Decision, Roster
from peerwatt.community._service.rulebook import Rulebook
from peerwatt.community._settlement.tables import member_files
from peerwatt.schema._wording import listing

_HEARD_WITHIN_S, _SHOWN_MARKETS = 120, 100
_TONES: dict[str, Tone] = {"cleared": "good", "idle": "plain"}
_TYPES = {".html": HTML, ".csv": "text/csv; charset=utf-8"}
_FILES = Markup('<div style="max-width:1280px;margin:0 auto;padding:0 24px 24px"><h2>Statements</h2>{}</div>')


class HostSite:
    def __init__(self, folder: Path, clock: Clock, office: Office, markets: Markets, log: Troubles) -> None:
        self._folder, self._clock, self._log = folder, clock, log
        self._office, self._markets = office, markets
        self.looked_at, self.time = time.monotonic(), 0.0

    def health(self) -> dict[str, Any]:
        return {
            "troubles": list(self._log.now.values()),
            "time": self.time,
            "present": sorted(self._present()),
            "next_market": self._markets.next and self._markets.next.key,
        }

    def page(self, history: History) -> Page:
        roster = Roster.model_validate(history.get("roster"))
        rules, months = Rulebook(roster.rules), history.every("month")
        outcomes = [Decision.model_validate(one.body) for one in history.latest("outcome", _SHOWN_MARKETS)]
        missing = {id: spans for month in months for id, spans in month.body["missing"].items()}
        notes = [*self._log.now.values(), *(history.get("notes", "market.toml") or ())]
        notes += [
            line for one in history.every("export") for line in one.body.get("error", one.body["notes"])
        ]
        if roster.proposed:
            changes = "; ".join(rules.changes_to(Rulebook(roster.proposed)))
            notes.append(f"Waiting for the consent of {listing(roster.waiting, 8)}. {changes}")
        chapters = [
            Chapter("Members", [self._members(history, roster, rules.calendar, missing)]),
            Chapter("Markets", [_markets(outcomes, rules.calendar)]),
            *(Chapter(f"Bills of {one.key}", [_bills(one.body)]) for one in reversed(months[-3:])),
        ]
        cards = list(self._cards(roster, rules, outcomes, missing))
        facts = [roster.address, f"key {fingerprint(rules.data['community']['host_key'])}"]
        title = rules.data.get("name", "community")
        return Page(title, "The host", [Answer(cards, notes)], chapters, facts, verifiable=False)

    def controls(self, history: History) -> str:
        link = Markup('<a href="{}">{}</a>')
        months = [
            Markup("<p>{}: {}</p>").format(month, Markup(", ").join(link.format(*one) for one in links))
            for month, links in _grouped(self._files(history)).items()
        ]
        return _FILES.format(Markup().join(months)) if months else ""

    def document(self, history: History, path: str) -> Reply | None:
        for _, _, address, file in self._files(history):
            if path == f"/{address}" and file.exists():
                return Reply(_TYPES[file.suffix], file.read_text("utf-8"))
        return None

    def change(self, history: History, form: dict[str, str]) -> None:
        raise ValueError("The host's page changes nothing.")

    def _present(self) -> set[str]:
        now = self._clock.now()
        return {id for id, one in self._office.present.items() if now - one.heard_at < _HEARD_WITHIN_S}

    def _files(self, history: History) -> Iterator[tuple[str, str, str, Path]]:
        """Each with its month, its title and its address."""
        for month in reversed(history.every("month")):
            own = member_files([one["agent"] for one in month.body["statements"]])
            names = {"all members": "settlement.html", "statements.csv": "statements.csv"}
            names |= {"sharing.csv": "sharing.csv"}
            for title, name in (*names.items(), *((id, f"{name}.html") for id, name in own.items())):
                yield (
                    month.key,
                    title,
                    quote(f"{month.key}/{name}"),
                    self._folder / month.body["folder"] / name,
                )

    def _cards(
        self, roster: Roster, rules: Rulebook, outcomes: list[Decision], missing: dict[str, Any]
    ) -> Iterator[Card]:
        keyed, spelt = [str(one["id"]) for one in roster.members if "public_key" in one], rules.calendar.spelt
        away = [id for id in keyed if id not in self._present()]
        unkeyed = len(roster.members) - len(keyed)
        detail = f"Not heard: {listing(away, 6)}. " * bool(away) + f"{unkeyed} with only a meter." * bool(
            unkeyed
        )
        yield Card(
            "Who is present?", f"{len(keyed) - len(away)} of {len(keyed)}", detail, "warn" if away else "good"
        )
        for last in outcomes[:1]:
            detail = f"From {spelt(last.start)}. {last.reason[:1].upper()}{last.reason[1:]}"
            yield Card(
                "How did the last market end?",
                last.status.capitalize(),
                detail,
                _TONES.get(last.status, "bad"),
            )
        if coming := self._markets.next:
            yield Card(
                "When is the next?", spelt(rules.opens(coming)), f"For the time from {spelt(coming.start)}."
            )
        else:
            yield Card("When is the next?", "Not yet", "Admit a member with peerwatt invite.")
        tone: Tone = "warn" if missing else "good"
        yield Card("Are all readings in?", "No" if missing else "Yes", listing(list(missing), 6), tone)

    def _members(
        self, history: History, roster: Roster, calendar: Calendar, missing: dict[str, Any]
    ) -> Listing:
        rows: list[list[Cell]] = []
        present = self._present()
        for id, entry in ((str(one["id"]), one) for one in roster.members):
            heard = self._office.present.get(id)
            if heard and id in present:
                state = "Trades" if heard.enters else f"Shares its meter: {heard.why}"
            else:
                state = "Only a meter" if "public_key" not in entry else "Not heard"
                state += f" since {calendar.spelt(heard.heard_at)}" if heard else ""
            last = max(history.last_reading(f"{source}/{id}") or 0 for source in ("meter", "operator"))
            until = calendar.spelt(last + calendar.length) if last else "No readings"
            rows.append([id, state, until, listing(missing.get(id, []), 2)])
        for one in history.every("invitation"):
            if "used_by" not in one.body:
                rows.append([one.member, f"Invited until {calendar.spelt(one.body['expires'])}", "", ""])
        return Listing("", ("Member", "State", "Read until", "Missing"), rows, wide=True)


def _grouped(files: Iterator[tuple[str, str, str, Path]]) -> dict[str, list[tuple[str, str]]]:
    months: dict[str, list[tuple[str, str]]] = {}
    for month, title, address, _ in files:
        months.setdefault(month, []).append((address, title))
    return months


def _markets(outcomes: list[Decision], calendar: Calendar) -> Listing:
    rows: list[list[Cell]] = [
        [
            calendar.spelt(one.start),
            one.status,
            cell(one.rounds),
            share(one.proven_gap, 3),
            one.reason or listing(one.traded, 6),
        ]
        for one in outcomes
    ]
    return Listing(
        "", ("From", "Outcome", "Rounds", "Proven within", "Who traded, or why not"), rows, wide=True
    )


def _bills(month: dict[str, Any]) -> Listing:
    keys = "received_kwh", "given_kwh", "to_pay", "saving"
    rows: list[list[Cell]] = [
        [one["agent"], *(cell(one[key], 2) for key in keys)] for one in month["statements"]
    ]
    saved = f"{amount(sum(one['saving'] for one in month['statements']), 2)} {month['currency']}"
    state = f"Settlement {month['number']}" if month["final"] else "So far, and not yet a bill"
    note = f"{state}. The members saved {saved}. The files are in {month['folder']}."
    return Listing("", ("Member", "Received (kWh)", "Given (kWh)", "To pay", "Saved"), rows, note, wide=True)
