"""A member's dealings with the host outside any market: joining, reporting, consenting and leaving."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from peerwatt.community._files.market import MARKET_FILE
from peerwatt.community._files.sides import HOST_FILE, OWNER_FILE, folder_of, load_market, member_of
from peerwatt.community._meeting.premises import Options, own_identity
from peerwatt.community._results.papers import SignedPaper
from peerwatt.community._service.clock import Clock
from peerwatt.community._service.history import History
from peerwatt.community._service.invitations import Invitation
from peerwatt.community._service.notices import (
    MOST_READINGS,
    PUBLISHED,
    REPORTED,
    SERVICE,
    Application,
    Consent,
    Notice,
    Report,
    Roster,
)
from peerwatt.community._service.rulebook import Rulebook, without_tables
from peerwatt.deploy._files import SECRET, read_identity, write_identity, write_whole
from peerwatt.protocol._bus.desk import Message, Refused, Unanswered, ask
from peerwatt.protocol._keys import Identity
from peerwatt.protocol._sockets import Contact
from peerwatt.scenario._load import read_toml
from peerwatt.scenario._store import toml_text
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import show

_PATIENCE_S = 5.0
"""Longer suits a slower line, and holds up the set-points while the host is away."""
_PAUSES_S = 0.0, 0.2, 1.0, 3.0
"""Before each application. The host's service takes a moment to learn of a new invitation."""
_COPY = "# The host's market file, as it was last published. The service keeps this copy up to date.\n"
_OWNERS = """\
# Your own file. It never leaves this folder. The manual's page on homes explains it.
{}
# What the market may steer:
# battery = [{{ capacity_kwh = 10, charge_kw = 5, discharge_kw = 5 }}]

[home]
steering = false  # Nothing is steered until you switch this on, here or on your page.
# mqtt = {{ address = "127.0.0.1:1883", username = "peerwatt", password = "" }}
# input.meter = {{ topic = "tele/meter/SENSOR", key = "ENERGY.Power", unit = "W" }}
"""


def accept(folder: Path, invitation: Invitation, options: Options, wait_s: float) -> tuple[str, Rulebook]:
    """Returns the member's id, and the rules that it has consented to by joining."""
    key = options.key or folder / SECRET
    listed = read_toml(folder / MARKET_FILE).get("community", {}) if (folder / MARKET_FILE).exists() else {}
    if str(listed.get("host_key", invitation.host_key)).lower() != invitation.host_key:
        raise InputError(Problem(str(folder), "", "belongs to another community", "Give a new folder"))
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not key.exists():
        write_identity(key, Identity.generate())
    if (identity := read_identity(key)).public == invitation.host_key or (folder / HOST_FILE).exists():
        raise InputError(Problem(str(folder), "", "is the host's folder", "Give a new one"))
    application = Application(invitation=invitation.identity.public, public_key=identity.public)
    host = Contact(options.bus_address(invitation.address), invitation.host_key)
    answer = _apply(host, invitation, application.signed(SERVICE, identity), wait_s)
    if "id" not in answer:
        raise InputError(Problem("", "--invite", str(answer.get("refused")), "Ask the host for another"))
    notice = Notice.opened(SignedPaper.model_validate(answer["roster"]), SERVICE, host.public_key)
    id, roster = answer["id"], Roster.model_validate(notice.body)
    with History(folder) as history, history.transaction():
        history.put("consented", Rulebook(roster.rules).digest, {})
        history.drop("cursors")
        _keep_roster(folder, history, id, roster)
    if not (folder / OWNER_FILE).exists():
        write_whole(
            folder / OWNER_FILE,
            _OWNERS.format(toml_text({"format_version": 1}) + f"\n[[agent]]\n{toml_text({'id': id})}"),
            0o600,
        )
    return id, Rulebook(roster.rules)


def _apply(host: Contact, invitation: Invitation, signed: SignedPaper, wait_s: float) -> Message:
    for pause_s in _PAUSES_S:
        time.sleep(pause_s)
        with suppress(Refused):
            return ask(host, invitation.identity, {"ask": "apply", **signed.plain()}, wait_s)
    return {"refused": "the invitation has been used or withdrawn"}


def adopt(folder: Path, history: History) -> None:
    """A folder that was set up for single markets has consented to its copy of the market file."""
    if history.get("member") is None:
        data = read_toml(folder / MARKET_FILE)
        id, rules = member_of(folder, load_market(folder, None, without_tables(data))).id, Rulebook.of(data)
        rules.check()
        address = data["community"]["address"]
        roster = Roster(members=data["agent"], address=address, rules=rules.data, proposed=None, waiting=[])
        with history.transaction():
            history.put("consented", rules.digest, {})
            _keep(history, id, roster)


def consent(history: History, digest: str | None = None) -> Rulebook | None:
    """To what is proposed, or is in force unasked. With a `digest`, only if that is what the owner saw."""
    rules = awaiting_consent(history)
    if rules and digest not in (None, rules.digest):
        raise ValueError("The proposal has changed since this page was loaded.")
    if rules:
        history.put("consented", rules.digest, {})
    return rules


def consent_now(folder: Path) -> list[str]:
    """To what its page would show. Its service then tells the host. Returns the changes."""
    with History(folder_of(folder, OWNER_FILE)) as history:
        adopt(folder, history)
        rules, proposed = Rulebook(history.get("roster")["rules"]), consent(history)
        return (rules.changes_to(proposed) or proposed.lines()) if proposed else []


def leave(folder: Path, options: Options) -> str:
    """It hands in its last readings first. Returns what has kept it from leaving, if anything."""
    with History(folder_of(folder, OWNER_FILE)) as history:
        adopt(folder, history)
        post = Post(folder, history, options, Clock())
        while post.report()[0]:
            pass
        for _ in range(2):  # If the first answer is lost, the second attempt is refused.
            post.report(leaves=True)
            if post.is_refused or not post.trouble:
                return ""
        return post.trouble


def awaiting_consent(history: History) -> Rulebook | None:
    roster = history.get("roster")
    rules = Rulebook(roster["proposed"] or roster["rules"])
    return rules if history.get("consented", rules.digest) is None else None


def _keep(history: History, id: str, roster: Roster) -> None:
    history.put("roster", "", roster.plain())
    for entry in (one for one in roster.members if str(one["id"]) == id):
        history.put("member", "", {"id": id, "entry": entry})


def _keep_roster(folder: Path, history: History, id: str, roster: Roster) -> None:
    _keep(history, id, roster)
    write_whole(
        folder / MARKET_FILE,
        _COPY + toml_text(Rulebook(roster.rules).file_for(roster.members, roster.address)),
    )


class Post:
    def __init__(self, folder: Path, history: History, options: Options, clock: Clock) -> None:
        self._folder, self._history, self._options, self._clock = folder, history, options, clock
        member = history.get("member")
        self.id, self.key = member["id"], options.key or folder / SECRET
        self._identity = own_identity(folder, options.key, member["entry"]["public_key"], show(self.id))
        self._host_key = str(history.get("roster")["rules"]["community"]["host_key"]).lower()
        self.trouble, self.is_refused = "", False

    @property
    def address(self) -> str:
        return self._options.bus_address(self._history.get("roster")["address"])

    def report(self, **says: Any) -> tuple[bool, bool]:
        """Returns whether there is more to swap, and whether a market is near."""
        history, asked_at = self._history, self._clock.steady()
        cursors = history.get("cursors") or {"after": 0, "since": 0}
        rows = history.readings_after(cursors["since"], REPORTED, MOST_READINGS)
        until = rows[-1][3] if rows else cursors["since"]
        report = Report(
            **cursors, until=until, readings=[row[:3] for row in rows], consent=self._consent(), **says
        )
        try:
            answer = ask(
                Contact(self.address, self._host_key),
                self._identity,
                {"ask": "report", **report.plain()},
                _PATIENCE_S,
            )
            if "refused" in answer:
                raise Unanswered(f"the host says that {answer['refused']}")
        except Unanswered as error:
            self.is_refused = isinstance(error, Refused)
            self.trouble = (
                "the host refuses this key: the member has left, or has a new one"
                if self.is_refused
                else str(error)
            )
            return False, False
        self._clock.set(float(answer["now"]), asked_at)
        self.trouble, self.is_refused = "", False
        with history.transaction():
            if abs(self._clock.offset_s - (history.get("offset") or 0.0)) > 1:
                history.put("offset", "", self._clock.offset_s)
            after = max((self._file(signed) for signed in answer["notices"]), default=cursors["after"])
            history.put("cursors", "", {"after": after, "since": min(answer["taken"], until)})
        more = bool(answer["more"]) or len(rows) == MOST_READINGS or answer["taken"] < until
        return more, bool(answer["soon"])

    def _consent(self) -> SignedPaper | None:
        roster = self._history.get("roster")
        if self.id not in roster["waiting"] or awaiting_consent(self._history):
            return None
        return Consent(rules=Rulebook(roster["proposed"]).digest).signed(SERVICE, self._identity)

    def _file(self, signed: dict[str, Any]) -> int:
        history = self._history
        notice = Notice.opened(SignedPaper.model_validate(signed), SERVICE, self._host_key)
        if notice.topic == "roster":
            _keep_roster(self._folder, history, self.id, Roster.model_validate(notice.body))
        elif notice.topic in PUBLISHED:
            history.put(notice.topic, notice.key, notice.body, at=notice.at)
        if notice.topic in ("roster", "statement"):  # These may have to be shown to others.
            history.put("signed", f"{notice.topic} {notice.key}", signed, at=notice.at)
        return notice.serial
