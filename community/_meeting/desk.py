"""The host's desk: it lets members join, opens the market, takes their statements and gives them receipts.

It has no sockets or clock. What it must not forget if the host is restarted lies in its folder.
"""

import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

from peerwatt.community._files.market import MARKET_FILE, PublicMarket, digest
from peerwatt.community._results.hearing import read_statement
from peerwatt.community._results.papers import Admission, Opening, SignedPaper
from peerwatt.deploy._market.cast import briefed
from peerwatt.outcome._files import read_json, write_json
from peerwatt.outcome._text import safe_name
from peerwatt.protocol._bus.desk import Message
from peerwatt.protocol._keys import Identity
from peerwatt.protocol._program import Log, Part
from peerwatt.protocol._setup import Patience
from peerwatt.scenario._market.partners import link_costs
from peerwatt.scenario._market.schema import MANAGER_ID
from peerwatt.schema._errors import InputError, Problem

_OPENING = "opening.json"
_WAIT: Message = {"wait": True}
_LONGEST_NONCE = 64
_SLOWER = 5

Briefing: TypeAlias = Callable[[PublicMarket], list[Part]]
"""It must give the same parts again after a restart."""


@dataclass
class Stragglers:
    """How long the host waits for statements that have not come."""

    patience: Patience
    opened_at: float
    _quiet_until: float = math.inf
    _latest: float = math.inf

    def are_late(self, now: float, *, quiet: bool, finished: float) -> bool:
        """They have the patience once the bus is `quiet`. One that keeps it busy must not hold up the rest.

        So once half of the members have `finished`, the others get some times as long as those took.
        """
        self._quiet_until = min(self._quiet_until, now + self.patience.silence_s) if quiet else math.inf
        if finished >= 0.5:
            self._latest = min(self._latest, now + _SLOWER * max(now - self.opened_at, self.patience.round_s))
        return now >= min(self._quiet_until, self._latest)


class Desk:
    def __init__(
        self,
        market: PublicMarket,
        day: int | None,
        identity: Identity,
        home: Path,
        log: Log,
        briefing: Briefing = briefed,
    ) -> None:
        self._briefing = briefing
        self._market, self._day, self._identity, self._home, self._log = market, day, identity, home, log
        self._view = market.view()
        self._digest = digest(self._view)
        self._joined: dict[str, tuple[str, float]] = {}
        """Each one's nonce, and when it last asked."""
        self._differing: set[str] = set()
        self.opening: Opening | None = None
        self.parts: dict[str, Part] = {}
        self.statements: dict[str, SignedPaper] = {}
        self.receipts: dict[str, SignedPaper] = {}
        """Those that have yet to be fetched are in `owed` too."""
        self.owed: set[str] = set()
        if (home / _OPENING).exists():
            self._resume(Opening.model_validate(read_json(home / _OPENING)))

    def present(self, now: float) -> list[str]:
        """Those who have joined, and still ask for the opening."""
        return [
            id for id, (_, asked) in self._joined.items() if now - asked < self._market.runtime.patience_s
        ]

    def open(self, now: float, staff: dict[str, str]) -> None:
        nonces = {id: self._joined[id][0] for id in self.present(now)}
        absent = {
            id: f"its copy of {MARKET_FILE} differs from the host's"
            if id in self._differing
            else "it had not joined by the closing time"
            for id in self._market.keys
            if id not in nonces
        }
        opening = Opening(
            market=self._view,
            day=self._day,
            nonces=nonces,
            salt=secrets.token_hex(16),
            absent=absent,
            staff=staff,
        )
        write_json(self._home / _OPENING, opening.plain())
        self._cast(opening)
        self._log("opened", run_id=opening.run_id, members=len(nonces), absent=list(absent))

    def answer(self, member: str, question: Message, now: float) -> Message:
        handlers: dict[str, Callable[[], Message]] = {
            "hello": lambda: {"day": self._day, "run_id": self.opening and self.opening.run_id},
            "join": lambda: self._join(member, question, now),
            "statement": lambda: self._take(member, question),
            "receipt": lambda: self._receipt(member, question),
        }
        handler = handlers.get(str(question.get("ask")))
        return handler() if handler else {"refused": "the host does not know that question"}

    def _join(self, id: str, question: Message, now: float) -> Message:
        nonce, opening = str(question.get("nonce"))[:_LONGEST_NONCE], self.opening
        if question.get("digest") != self._digest:
            if id not in self._differing:
                self._log("differs", member=id, detail=f"its copy of {MARKET_FILE} is not the host's")
            self._differing.add(id)
            return {"market": self._view}
        self._differing.discard(id)
        if opening is None:
            if id not in self._joined:
                self._log("joined", member=id, joined=len(self._joined) + 1, of=len(self._market.agent))
            self._joined[id] = nonce, now
            return _WAIT
        if id in opening.absent:
            return {"refused": f"the market has opened without {id}: {opening.absent[id]}"}
        if opening.nonces[id] != nonce:
            return {"refused": f"{id} has joined this market already. To pick that up, give the same --out"}
        part, links = self.parts[id], [link for link in self._links if id in link.ends]
        brief = {key: value for key, value in part.data.items() if key != "agent"}
        admission = Admission(opening=opening, member=id, peers=part.peers, brief=brief, links=links)
        return admission.signed(opening.run_id, self._identity).plain()

    def _take(self, id: str, question: Message) -> Message:
        if self.opening is None or id in self.opening.absent:
            return {"refused": f"{id} is not in this market"}
        if id not in self.statements and not self.receipts:
            try:
                signed = SignedPaper.model_validate(question)
                read_statement(signed, id, self.opening, self._market.horizon.intervals)
            except ValueError as error:
                self._log("rejected", cause="statement", peer=id, detail=str(error)[:200])
                return {"refused": str(error)[:200]}
            write_json(self._statement_file(id), signed.plain())
            self.statements[id] = signed
        return {}

    def _receipt(self, id: str, question: Message) -> Message:
        if self.opening is None or question.get("run_id") != self.opening.run_id or id in self.opening.absent:
            return {"refused": f"{id} is not in this market"}
        self.owed.discard(id)
        return self.receipts[id].plain() if self.receipts else _WAIT

    def _resume(self, opening: Opening) -> None:
        if (opening.market, opening.day) != (self._view, self._day):
            remedy = "Give the same files and --day, or another --out"
            raise InputError(
                Problem(str(self._home), "", "holds another market, which has not ended", remedy)
            )
        self._cast(opening)
        for id in opening.nonces:
            if (file := self._statement_file(id)).exists():
                self.statements[id] = SignedPaper.model_validate(read_json(file))

    def _statement_file(self, id: str) -> Path:
        return self._home / f"statement-{safe_name(id)}.json"

    def _cast(self, opening: Opening) -> None:
        absent, market = opening.absent, self._market.without(opening.absent)
        self.opening, self._links = opening, link_costs(market)
        for part in self._briefing(market) if opening.nonces else ():
            data = {**part.data, "absent": list(absent)} if part.id == MANAGER_ID else part.data
            if part.id not in absent:
                peers = tuple(peer for peer in part.peers if peer not in absent)
                self.parts[part.id] = replace(part, peers=peers, data=data)
