"""One owner's day: it joins at the host's desk, trades, hands in its statement and gets its receipt."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from peerwatt.agents._market.brief import AgentBrief
from peerwatt.agents._market.local import local_problem
from peerwatt.community._files.market import MARKET_FILE, PublicMarket, differing_keys, digest
from peerwatt.community._files.sides import OWNER_FILE, load_market, load_owner, member_of
from peerwatt.community._meeting.before import staleness
from peerwatt.community._meeting.premises import Options, own_identity, patience, premises, provide
from peerwatt.community._results.member import member_outcome, statement_of
from peerwatt.community._results.papers import PAPERS, Admission, MemberPapers, Receipt, SignedPaper
from peerwatt.coordinator._market.stopping import market_terms
from peerwatt.deploy._events import participant_folder
from peerwatt.deploy._files import NODE, RECORD, SECRET, Participant, RecordFile, read_stored, write_whole
from peerwatt.deploy._standalone import run_standalone
from peerwatt.outcome._files import read_json, read_saved, write_json
from peerwatt.outcome._folder import SCENARIO
from peerwatt.outcome._market.days import carried_over
from peerwatt.outcome._scheme import Outcome
from peerwatt.outcome._stored import MEMBER, StoredResult
from peerwatt.outcome._write import store_scenario, write_result
from peerwatt.protocol._bus.desk import Message, Refused, Unanswered, ask
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import Event, NodeRecord, RunRecord
from peerwatt.protocol._sockets import Contact
from peerwatt.scenario._load import load_scenario
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import listing, show

_ADMISSION, _NONCE = "admission.json", "nonce"
_FROM_THE_FILE = (
    "intervals",
    "power_scale",
    "price_scale",
    "start_price",
    "tolerance",
    "algorithm",
    "metered",
)
_NEW_COPY = "Get a new copy from the host, and join again"


class _Absent(Exception):
    """The market goes on without this member, or there is none."""


class Joining:
    def __init__(
        self, folder: Path, options: Options, before: StoredResult | None, on_event: Callable[[Event], None]
    ) -> None:
        """`before` is the owner's result of the day before, which its stores may start from."""
        self._folder, self._options, self._before, self._on_event = folder, options, before, on_event
        self._market = market = self._public(None)
        self._id = self._member(market)
        self._identity = own_identity(folder, options.key, market.keys[self._id], show(self._id))
        self._host = Contact(options.bus_address(market.community.address), market.community.host_key.lower())
        self._home = participant_folder(options.out, self._id)
        self._scenario: MarketScenario = market
        options.parsed_faults(market)

    def _public(self, day: int | None) -> PublicMarket:
        return load_market(self._folder, day)

    def _member(self, market: PublicMarket) -> str:
        return member_of(self._folder, market).id

    def _own(self, day: int | None) -> MarketScenario:
        own = load_owner(self._folder, day)
        notes = (*own.notes, *staleness(self._before, own))
        return carried_over(own.model_copy(update={"notes": notes}), self._before)

    def run(self, wait_s: float) -> StoredResult:
        """`wait_s` is how long the host may take to turn up."""
        options, id, started = self._options, self._id, time.monotonic()
        with premises(options, self._market, MEMBER, self._home):
            try:
                admission, outcome, own = self._take_part(wait_s)
                record = RunRecord(admission.opening.run_id, {id: own}, {id: self._identity.public})
            except (_Absent, Unanswered) as error:
                outcome = Outcome("not_converged", 0, str(error), absent=[id], details={"member": id})
                record = RunRecord("", {id: NodeRecord(id, "agent")}, {})
            conditions, wall_s = options.conditions(MEMBER), time.monotonic() - started
            return StoredResult(
                options.out, write_result(options.out, self._scenario, record, conditions, wall_s, outcome)
            )

    def _take_part(self, wait_s: float) -> tuple[Admission, Outcome, NodeRecord]:
        stored, resumes = self._home / _ADMISSION, (self._home / _ADMISSION).exists()
        if not resumes:
            write_json(stored, self._join(wait_s).plain())
        signed = SignedPaper.model_validate(read_json(stored))
        admission = Admission.model_validate(signed.body)
        run_id = admission.opening.run_id
        own = load_scenario(self._options.out / SCENARIO)
        assert isinstance(own, MarketScenario)
        self._scenario = own
        record = self._trade(admission) if not resumes or self._still_on(run_id) else self._what_is_left()
        statement = statement_of(own, admission, record, self._identity).signed(run_id, self._identity)
        given, receipt = self._receipt(statement, run_id)
        papers = MemberPapers(format_version=1, admission=signed, statement=statement, receipt=given)
        outcome = member_outcome(own, admission, record, receipt)
        return admission, replace(outcome, documents={PAPERS: papers.plain()}), record

    def _ask(self, question: Message, patience_s: float | None = None) -> Message:
        return ask(self._host, self._identity, question, patience_s or patience(self._market).start_s)

    def _join(self, wait_s: float) -> SignedPaper:
        self._on_event({"event": "dialling", "participant": self._id, "address": self._host.address})
        try:
            day = self._ask({"ask": "hello"}, wait_s).get("day")
        except Refused as error:
            message = f"the copy that {self._id} holds differs from the host's: {error}"
            raise InputError(Problem(str(self._folder / MARKET_FILE), "", message, _NEW_COPY)) from None
        self._market = self._public(day)
        self._prepare(self._own(day))
        if not (kept := self._home / _NONCE).exists():
            write_whole(kept, secrets.token_hex(16))
        view, nonce = self._market.view(), read_saved(kept)
        self._on_event({"event": "joining", "participant": self._id, "start": self._market.horizon.start})
        answer = self._ask({"ask": "join", "digest": digest(view), "nonce": nonce})
        if "refused" in answer:
            raise _Absent(answer["refused"])
        if "market" in answer:
            keys = listing(list(differing_keys(view, answer["market"])), 6)
            message = f"the copy that {self._id} holds differs from the host's in {keys}"
            raise InputError(Problem(str(self._folder / MARKET_FILE), "", message, _NEW_COPY))
        try:
            signed = SignedPaper.model_validate(answer)
            opening = Admission.model_validate(signed.body).opening
            admission = Admission.opened(signed, opening.run_id, self._host.public_key)
            wrong = list(_departures(admission, self._market, self._id, nonce))
        except ValueError as error:
            wrong = [str(error)]
        if wrong:
            raise _Absent(f"the host's opening does not fit {MARKET_FILE}: {listing(wrong, 4)}")
        return signed

    def _prepare(self, scenario: MarketScenario) -> None:
        """With a retailer, an owner who has no schedule alone has none in the market, and is told at once."""
        self._scenario, (agent,) = scenario, scenario.agent
        self._on_event({"event": "notes", "participant": self._id, "notes": scenario.notes})
        local = local_problem(agent, scenario.grid, scenario.horizon, market_terms(self._market))
        if scenario.grid and not agent.trader and not local.alone(np.zeros((scenario.horizon.intervals, 2))):
            from peerwatt.verification._market.diagnosis import diagnose

            cause = diagnose(scenario, set(), []) or "its devices have no schedule"
            raise InputError(Problem(str(self._folder / OWNER_FILE), "", cause, "Mend that, and join again"))
        store_scenario(self._options.out, scenario)

    def _still_on(self, run_id: str) -> bool:
        with suppress(Unanswered):
            return self._ask({"ask": "hello"}).get("run_id") == run_id
        return False

    def _what_is_left(self) -> NodeRecord:
        if (self._home / RECORD).exists():
            return read_stored(RecordFile, self._home / RECORD).record()
        return NodeRecord(self._id, "agent", error="the market that it had joined in this folder is over")

    def _trade(self, admission: Admission) -> NodeRecord:
        if not (self._home / NODE).exists():
            own = self._scenario
            brief = AgentBrief.model_validate(
                admission.brief | {"agent": own.agent[0], "grid": own.grid, "horizon": own.horizon}
            )
            part = Part(self._id, "agent", "p2p/agent", admission.peers, brief.plain())
            provide(self._home, part, admission.opening, self._market, self._options, self._host.address)
        participant = Participant.load(self._home, self._options.key or self._folder / SECRET)
        return run_standalone(participant, self._home, self._on_event).record()

    def _receipt(self, statement: SignedPaper, run_id: str) -> tuple[SignedPaper | None, Receipt | None]:
        with suppress(Unanswered, ValueError):
            self._ask({"ask": "statement", **statement.plain()})
            signed = SignedPaper.model_validate(self._ask({"ask": "receipt", "run_id": run_id}))
            return signed, Receipt.opened(signed, run_id, self._host.public_key)
        return None, None


def _departures(admission: Admission, market: PublicMarket, id: str, nonce: str) -> Iterator[str]:
    """The host works out the brief, as that takes the feeder. The rest of it must follow from the file."""
    opening, rules = admission.opening, market.market
    yield from differing_keys(market.view(), opening.market)
    if admission.member != id or opening.nonces.get(id) != nonce:
        yield "it is not for this market"
    brief = AgentBrief.model_validate(admission.brief | {"agent": {"id": id}})
    terms = market_terms(market)
    yield from (key for key in _FROM_THE_FILE if getattr(brief.terms, key) != getattr(terms, key))
    costs = {
        link.ends[link.ends[0] == id]: link.fee + link.own[link.ends[1] == id] for link in admission.links
    }
    if costs != {link.partner: link.cost for link in brief.links}:
        yield "the links"
    if not rules.distance_fee and any(link.fee != rules.trade_fee for link in admission.links):
        yield "market.trade_fee"
