"""What the host answers at any time: it admits those who are invited, and swaps notices for readings."""

from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from peerwatt.community._results.papers import SignedPaper
from peerwatt.community._service.clock import DAY, Clock
from peerwatt.community._service.history import KEPT_MONTHS, Entry, History
from peerwatt.community._service.host.charter import Charter
from peerwatt.community._service.host.roster import enrol, strike
from peerwatt.community._service.jobs import Troubles
from peerwatt.community._service.notices import PUBLISHED, SERVICE, Application, Consent, Notice, Report
from peerwatt.community._service.rulebook import Rulebook
from peerwatt.protocol._bus.desk import Message, packed
from peerwatt.protocol._keys import Identity

INVITED = "\0"
"""Before an id, for whoever holds the key of its invitation. No member is listed so."""
_MOST_NOTICES, _MOST_BYTES = 50, 400_000
"""Of one answer. More catch up sooner, and may time out on a slow line."""


@dataclass(frozen=True)
class Presence:
    heard_at: float
    enters: bool
    why: str


class Office:
    def __init__(
        self,
        folder: Path,
        history: History,
        charter: Charter,
        identity: Identity,
        clock: Clock,
        log: Troubles,
    ) -> None:
        self._folder, self._history, self._charter = folder, history, charter
        self._identity, self._clock, self._log = identity, clock, log
        self.present: dict[str, Presence] = {}

    def keys(self) -> dict[str, str]:
        """Of the members, and of the invitations that are open."""
        invited = {INVITED + one.member: one.body["key"] for one in self._history.every("invitation")}
        return invited | self._charter.keys

    def redeem(self, id: str, question: Message) -> Message:
        """The invitation is spent before the key is listed, so a host that is killed lists no other."""
        history, invitation = self._history, self._history.get("invitation", member=id)
        try:
            signed = SignedPaper.model_validate(question)
            key = Application.opened(signed, SERVICE, str(signed.body.get("public_key"))).public_key
        except ValueError:
            return {"refused": "the application is malformed"}
        if invitation is None or signed.body["invitation"] != invitation["key"]:
            return {"refused": "the invitation has been withdrawn"}
        if invitation.get("used_by", key) != key:
            return {"refused": "the invitation has been used"}
        if "used_by" not in invitation and self._clock.now() > invitation["expires"]:
            return {"refused": "the invitation has expired"}
        history.put("invitation", "", invitation | {"used_by": key}, member=id)
        with history.transaction():
            enrol(self._folder, invitation["entry"] | {"public_key": key})
            history.drop("taken", member=id)
        self._charter.refresh()
        self._log.say(f"{id} has joined")
        (roster,) = history.every("roster")
        return {"id": id, "roster": self._signed(roster)}

    def hear(self, id: str, question: Message) -> Message:
        try:
            report = Report.model_validate(question)
        except ValidationError as error:
            return {"refused": f"the report is malformed: {error.errors()[0]['msg']}"}
        history, now = self._history, self._clock.now()
        self.present = self.present | {id: Presence(now, report.enters, report.why)}
        if (history.get("invitation", member=id) or {}).get("used_by") == self._charter.keys[id]:
            history.drop("invitation", member=id)
        if report.limits is not None:
            history.put("limits", "", report.limits, member=id)
        self._take_consent(id, report.consent)
        taken = self._take_readings(id, report, now)
        if report.leaves:
            with history.transaction():
                strike(self._folder, history, id)
            self._log.say(f"{id} has left")
        notices, size = [], 0
        for entry in (due := history.after(report.after, PUBLISHED, id, _MOST_NOTICES + 1))[:_MOST_NOTICES]:
            notices.append(self._signed(entry))
            if (size := size + len(packed(notices[-1]))) > _MOST_BYTES:
                break
        return {"now": self._clock.now(), "taken": taken, "notices": notices, "more": len(notices) < len(due)}

    def _take_consent(self, id: str, signed: SignedPaper | None) -> None:
        proposed = self._charter.roster.proposed
        if signed and proposed and id in self._charter.roster.waiting:
            try:
                rules = Consent.opened(signed, SERVICE, self._charter.keys[id]).rules
            except ValueError:
                return
            if rules == Rulebook(proposed).digest:
                self._history.put("consent", rules, signed.plain(), member=id)
                self._charter.count_consents()

    def _take_readings(self, id: str, report: Report, now: float) -> int:
        """Returns the member's serial up to which none is lacking here."""
        history, calendar = self._history, self._charter.rules.calendar
        taken: int = history.get("taken", member=id) or 0
        if not report.readings:
            return taken
        timely = [row for row in report.readings if now - 31 * DAY * KEPT_MONTHS < row[1] < now]
        with history.transaction():
            for name in {name for name, _, _ in timely}:
                rows = [row[1:] for row in timely if row[0] == name and calendar.floor(row[1]) == row[1]]
                history.record(f"{name}/{id}", (start for start, _ in rows), (value for _, value in rows))
            if report.since <= taken:
                history.put("taken", "", taken := report.until, member=id)
        return taken

    def _signed(self, entry: Entry) -> Message:
        fields = entry._asdict()
        return Notice(topic=fields.pop("kind"), **fields).signed(SERVICE, self._identity).plain()
