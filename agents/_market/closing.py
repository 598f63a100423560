"""An agent's side of the table in coordinator/_market/closing.py: its events, promises and signatures."""

from collections import Counter
from collections.abc import Collection, Generator, Mapping
from dataclasses import dataclass, field

from peerwatt.agents._market.agreement import Agreement, Checkpoint
from peerwatt.agents._market.brief import AgentBrief, SignedTrade
from peerwatt.agents._market.links import signed_prices
from peerwatt.coordinator._market.closing import Ability, Event, State
from peerwatt.coordinator._market.rules import Loss
from peerwatt.protocol._market.offers import Offers
from peerwatt.protocol._market.trading import Close, NetworkAnswer, promise_statement, trade_statement
from peerwatt.protocol._program import Context, Exchange, Inbox, Reader, Step

_LATEST = 3
"""A partner may learn of the close this many rounds later. The protocol fixes it."""


@dataclass
class _Attempt:
    checkpoint: Checkpoint
    round: int
    """The one for the promises."""
    trades: dict[str, SignedTrade] = field(default_factory=dict)
    statements: dict[str, bytes] = field(default_factory=dict)
    promises: dict[str, bytes] = field(default_factory=dict)

    def promised(self, partner: str) -> bytes:
        return promise_statement(self.checkpoint.round, self.statements[partner])

    def lacking(self) -> list[str]:
        return [id for id, trade in self.trades.items() if not trade.signatures and any(trade.kw)]


class Closer:
    def __init__(self, context: Context, brief: AgentBrief, agreement: Agreement) -> None:
        self._id, self._notary, self._log = context.id, context.notary, context.log
        self._brief, self._agreement, self._managed = brief, agreement, bool(brief.terms.manager)
        self._closing = agreement.closing
        self._attempt: _Attempt | None = None
        self._missed: Counter[str] = Counter()
        self.unsigned: tuple[str, ...] = ()
        """The partners whose promise we missed in the last round."""
        self.losses: list[Loss] = []

    def promises(self) -> Mapping[str, bytes]:
        """Those that go with this round's offers."""
        return self._attempt.promises if self._attempt and self._closing.state is State.PROMISING else {}

    def take(self, round: int, offers: Offers) -> dict[str, str]:
        """Takes the promises out of a round's offers. Returns the links to cut."""
        attempt, self.unsigned = self._attempt, ()
        if attempt is None or attempt.round != round:
            if not self._managed and any(offers.promises):
                self._agreement.veto(round)
            return {}
        broken = []
        for partner, promise in zip(offers.senders, offers.promises, strict=True):
            if promise and self._notary.verify(partner, attempt.promised(partner), promise):
                trade = self._signed(attempt, partner, attempt.promises[partner], promise)
                attempt.trades[partner] = trade.changed(promised=attempt.checkpoint.round)
                continue
            # With no manager, a lost link can make two honest agents propose in different rounds.
            self._missed[partner] += 1
            if self._managed or self._missed[partner] > 1:
                broken.append(partner)
        missing = [partner for partner in offers.senders if not attempt.trades[partner].signatures]
        self.unsigned = tuple(dict.fromkeys([*missing, *attempt.lacking()]))
        self.losses += [Loss(round=round, peer=partner, cause="unsigned") for partner in broken]
        return dict.fromkeys(broken, "unsigned")

    def consents(self, round: int) -> bool | None:
        """With no manager, an objection to the round of the promises only means that one is missing."""
        due = self._attempt and self._attempt.round == round and not self._managed
        return not self.unsigned if due else None

    def closes_on(
        self, round: int, answer: NetworkAnswer, closes: Mapping[str, Close], partners: int, *, calm: bool
    ) -> Checkpoint | None:
        """The round to close on now, if any. The round is `calm` if no link was lost in it."""
        agreement, closing, attempt = self._agreement, self._closing, self._attempt
        if self._managed:
            return self._obey(round, answer)
        if attempt and not closing.on(Event.PROMISED):
            if agreement.objected(attempt.round, round):
                closing.on(Event.OBJECTED)
            backers = agreement.backers(attempt.checkpoint.round, attempt.round, round, closes)
            due = backers or (calm and round >= attempt.round + agreement.delay)
            most = 2 * backers > partners
            if (due and closing.on(Event.CONFIRMED)) or (most and closing.on(Event.OUTVOTED)):
                return attempt.checkpoint
        agreed = agreement.reached(round) if calm else None
        if calm and Ability.PROMISES in closing.lacking:
            return self._at_once(agreed or agreement.followed(round, closes, partners))
        if agreed and (attempt is None or agreed.round > attempt.round):
            self._propose(agreed, round)
        return None

    def _obey(self, round: int, answer: NetworkAnswer) -> Checkpoint | None:
        """The manager does not say that a close is off. It leaves out `agreed` where that is due."""
        closing, attempt, last = self._closing, self._attempt, self._agreement.willing_at(round - 1)
        promised = closing.on(Event.PROMISED)
        if answer.agreed and not answer.propose:
            return attempt.checkpoint if attempt and closing.on(Event.CONFIRMED) else self._at_once(last)
        if answer.propose or not promised:
            closing.on(Event.VOIDED)
        if answer.propose and last:
            self._propose(last, round)
        return None

    def _at_once(self, checkpoint: Checkpoint | None) -> Checkpoint | None:
        return checkpoint if checkpoint and self._closing.on(Event.AGREED) else None

    def _propose(self, checkpoint: Checkpoint, round: int) -> None:
        if self._closing.on(Event.PROPOSED):
            self._attempt = self._draw_up(checkpoint, round + 1)
            self._log("promise", round=round + 1, closing_on=checkpoint.round)
            for partner in checkpoint.partners:
                self._attempt.promises[partner] = self._notary.sign(self._attempt.promised(partner))

    def _draw_up(self, checkpoint: Checkpoint, round: int) -> _Attempt:
        attempt, state = _Attempt(checkpoint, round), checkpoint.state
        prices = signed_prices(self._brief, checkpoint.partners, state, checkpoint.link_terms)
        for row, partner in enumerate(checkpoint.partners):
            kw, price = state.trade[row], prices[row]
            attempt.statements[partner] = trade_statement(self._id, partner, kw, price)
            attempt.trades[partner] = SignedTrade(kw=kw.tolist(), price=price.tolist(), signatures={})
        return attempt

    def _signed(self, attempt: _Attempt, partner: str, ours: bytes, theirs: bytes) -> SignedTrade:
        trade, both = attempt.trades[partner], {self._id: ours.hex(), partner: theirs.hex()}
        return SignedTrade(kw=trade.kw, price=trade.price, signatures=both)

    def sign(
        self, checkpoint: Checkpoint, after: int, partners: Collection[str], reader: Reader
    ) -> Generator[Step, Inbox, tuple[dict[str, SignedTrade], list[str]]]:
        """Swaps signatures. Returns the signed trades, and the partners with whom one was left unsigned."""
        attempt = self._attempt
        if attempt is None or attempt.checkpoint is not checkpoint:
            attempt = self._draw_up(checkpoint, after)
        pending = {id: Close(checkpoint.round, self._notary.sign(attempt.statements[id])) for id in partners}
        for round in range(after + 1, after + 1 + _LATEST):
            if not pending:
                break
            send = {partner: close.body() for partner, close in pending.items()}
            inbox = yield Exchange(round, send, dict.fromkeys(pending, reader))
            for partner in inbox.lost:
                del pending[partner]
            for partner, theirs in inbox.bodies.items():
                if isinstance(theirs, Close):
                    ours = pending.pop(partner).signature
                    if self._notary.verify(partner, attempt.statements[partner], theirs.signature):
                        attempt.trades[partner] = self._signed(attempt, partner, ours, theirs.signature)
        return {id: trade for id, trade in attempt.trades.items() if trade.signatures}, attempt.lacking()
